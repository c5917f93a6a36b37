"""Removing the channels that another tool's pruning left as zeros. The outputs stay the same.

A channel whose weights are all zero still gives its bias. That constant is carried through the
activations to the layer that reads it, and added to that layer's own bias.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from leanbeat.compress.int8.exact import drop_unused

_LEAST_SHARE = 0.2  # of a layer's channels: fewer would only leave a width that suits no kernel
_ACTIVATIONS = ("Relu", "LeakyRelu", "Elu", "Selu", "Gelu", "Tanh", "Sigmoid", "HardSwish")
_KEEP_A_CONSTANT = ("MaxPool", "AveragePool", "GlobalAveragePool", "GlobalMaxPool", "Identity")


def _attribute(node: onnx.NodeProto, name: str, default: object) -> object:
    own = (helper.get_attribute_value(a) for a in node.attribute if a.name == name)
    return next(own, default)


def _is_padded(node: onnx.NodeProto) -> bool:
    same = _attribute(node, "auto_pad", b"") in (b"SAME_UPPER", b"SAME_LOWER")
    return same or bool(np.any(np.array(_attribute(node, "pads", []))))


@dataclass
class _Layer:
    node: onnx.NodeProto
    weight: np.ndarray  # (outputs, inputs, ...)
    bias: np.ndarray


class _Graph:
    def __init__(self, model: onnx.ModelProto) -> None:
        self.model, self.graph = model, model.graph
        self.stored = {tensor.name: tensor for tensor in self.graph.initializer}
        self.reads = Counter(name for node in self.graph.node for name in node.input)
        self.reads.update(output.name for output in self.graph.output)
        self.readers = {node.input[0]: node for node in self.graph.node if node.input}

    def layer(self, node: onnx.NodeProto) -> _Layer | None:
        """If it is a plain convolution, or a linear layer as PyTorch writes one."""
        plain = {"group": 1, "alpha": 1, "beta": 1, "transA": 0}
        if (
            node.op_type not in ("Conv", "Gemm")
            or any(_attribute(node, name, usual) != usual for name, usual in plain.items())
            or (node.op_type == "Gemm" and not _attribute(node, "transB", 0))
            or not all(name in self.stored for name in node.input[1:])
        ):
            return None
        weight, *given = (numpy_helper.to_array(self.stored[name]) for name in node.input[1:])
        bias = given[0] if given else np.zeros(len(weight), weight.dtype)
        return _Layer(node, weight, bias) if bias.shape == (len(weight),) else None

    def store(self, layer: _Layer) -> None:
        name = layer.node.input[1].removesuffix(".weight")
        names = [f"{name}.weight", f"{name}.bias"]
        if any(self.reads[own] != (own in layer.node.input) for own in names):
            names = [f"{layer.node.output[0]}_{part}" for part in ("weight", "bias")]
        for own, array in zip(names, (layer.weight, layer.bias), strict=True):
            if own not in self.stored:
                self.stored[own], self.reads[own] = self.graph.initializer.add(), 1
            self.stored[own].CopyFrom(numpy_helper.from_array(array, own))
        layer.node.input[1:] = names

    def reader(self, layer: _Layer) -> tuple[_Layer, np.ndarray] | None:
        """The one layer that reads these channels, and what a dead one would give it."""
        node, values = layer.node, layer.bias
        while self.reads[node.output[0]] == 1 and node.output[0] in self.readers:
            node = self.readers[node.output[0]]
            if found := self.layer(node):
                return found, values
            if node.op_type in _ACTIVATIONS:
                evaluator = ReferenceEvaluator(node)
                values = evaluator.run(None, {node.input[0]: values})[0]  # type: ignore[index]
            elif node.op_type == "Flatten" and _attribute(node, "axis", 1) == 1:
                continue
            elif node.op_type not in _KEEP_A_CONSTANT or (
                node.op_type == "AveragePool" and _is_padded(node)
            ):
                break
        return None


def _narrow(writer: _Layer, reader: _Layer, values: np.ndarray, dead: np.ndarray) -> None:
    outputs, channels = len(reader.weight), len(dead)
    by_channel = reader.weight.reshape(outputs, channels, -1).copy()
    constant = np.einsum("oct,c->ot", by_channel[:, dead], values[dead])
    if _is_padded(reader.node) and constant.any():
        # Where its taps meet padding, no bias could stand for them: one channel stays for all.
        kept = int(np.argmax(np.abs(values) * dead))
        by_channel[:, kept], dead[kept] = constant / values[kept], False
    else:
        reader.bias = reader.bias + constant.sum(axis=1)
    reader.weight = by_channel[:, ~dead].reshape(outputs, -1, *reader.weight.shape[2:])
    writer.weight, writer.bias = writer.weight[~dead], writer.bias[~dead]


def remove_dead_channels(model: onnx.ModelProto) -> None:
    """In place."""
    graph = _Graph(model)
    for node in model.graph.node:
        if (writer := graph.layer(node)) is None:
            continue
        dead = np.abs(writer.weight).reshape(len(writer.weight), -1).max(axis=1) == 0
        if _LEAST_SHARE <= dead.mean() < 1 and (found := graph.reader(writer)):
            _narrow(writer, *found, dead)
            graph.store(writer)
            graph.store(found[0])
            del model.graph.value_info[:]
    drop_unused(model.graph)
