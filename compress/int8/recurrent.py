"""Int8 weights for recurrent layers, which ONNX Runtime's static quantiser leaves in float32."""

from __future__ import annotations

from collections.abc import Container

import numpy as np
import onnx
from onnx import helper, numpy_helper

RECURRENT = ("LSTM", "GRU", "RNN")


def quantize_recurrent(graph: onnx.GraphProto, kept: Container[str] = ()) -> None:
    """In place: symmetric, with a scale for each row. States and arithmetic stay in float32.

    `kept` names the nodes to leave as they are.
    """
    stored = {tensor.name: tensor for tensor in graph.initializer}
    names = [
        name
        for node in graph.node
        if node.op_type in RECURRENT and node.name not in kept
        for name in node.input[1:3]
    ]
    for name in dict.fromkeys(name for name in names if name in stored):
        weight = numpy_helper.to_array(stored[name])  # (directions, gates x units, inputs)
        # DequantizeLinear scales along one axis, so the two directions share each row's scale.
        largest = np.abs(weight).max(axis=(0, 2))
        scale = np.where(largest > 0, largest / 127, 1).astype(np.float32)
        parts = {
            f"{name}_quantized": np.round(weight / scale[:, None]).astype(np.int8),
            f"{name}_scale": scale,
            f"{name}_zero_point": np.zeros(len(scale), np.int8),
        }
        graph.initializer.remove(stored[name])
        graph.initializer.extend(numpy_helper.from_array(v, key) for key, v in parts.items())
        graph.node.insert(0, helper.make_node("DequantizeLinear", list(parts), [name], axis=1))
