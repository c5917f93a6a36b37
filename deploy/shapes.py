"""The shapes of an ONNX graph's tensors, and the arithmetic that exporters do on constants."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

Shapes = dict[str, tuple[int, ...]]

SHAPE_SIZED = 64  # shape inference needs the values of no constant larger than this
_FOLDED = (
    *("Gather", "Unsqueeze", "Squeeze", "Concat", "Slice", "Cast", "Reshape", "Transpose"),
    *("Add", "Sub", "Mul", "Div", "Mod", "Sqrt", "Pow", "ReduceL2"),
    *("Flatten", "Equal", "Where", "Neg", "Floor", "Ceil", "Min", "Max"),
)
_GROWING = ("ConstantOfShape", "Expand", "Tile")  # folded once their output's size is known
_MOST_FOLDED = 1 << 26


def infer(
    nodes: Sequence[onnx.NodeProto],
    tensors: Mapping[str, np.ndarray],
    opsets: Sequence[onnx.OperatorSetIdProto],
    free: Container[str],
) -> Shapes:
    """`tensors` are the constants, and the inputs `free`. Of large ones only the shape is used."""
    inputs, small = [], []
    for name, values in tensors.items():
        if values.size <= SHAPE_SIZED and name not in free:
            small.append(numpy_helper.from_array(values, name))
        else:
            kind = helper.np_dtype_to_tensor_dtype(values.dtype)
            inputs.append(helper.make_tensor_value_info(name, kind, values.shape))
    graph = helper.make_graph(nodes, "shapes", inputs, [], small)
    bare = helper.make_model(graph, opset_imports=opsets)
    inferred = onnx.shape_inference.infer_shapes(bare, data_prop=True).graph
    kinds = {v.name: v.type.tensor_type for v in (*inferred.input, *inferred.value_info)}
    shapes = {name: tuple(d.dim_value for d in kind.shape.dim) for name, kind in kinds.items()}
    return {name: shape for name, shape in shapes.items() if shape and min(shape) > 0}


def evaluate(
    node: onnx.NodeProto,
    constants: Mapping[str, object],
    shapes: Shapes,
    opsets: Sequence[onnx.OperatorSetIdProto],
) -> np.ndarray | None:
    """The node's output, if it follows from shapes and constants alone, as normed weights do."""
    feeds: dict[str, Any] = {name: constants.get(name) for name in node.input if name}
    if node.op_type == "Shape" and node.input[0] in shapes:
        feeds = {node.input[0]: np.broadcast_to(np.float32(0), shapes[node.input[0]])}
    elif not all(isinstance(value, np.ndarray) for value in feeds.values()) or not (
        node.op_type in _FOLDED or (node.op_type in _GROWING and node.output[0] in shapes)
    ):
        return None
    else:  # a small file must not ask for much memory
        sizes = shapes.get(node.output[0]) or [max(1, value.size) for value in feeds.values()]
        if math.prod(sizes) > _MOST_FOLDED:
            return None
    untyped = helper.make_empty_tensor_value_info
    graph = helper.make_graph([node], "one", list(map(untyped, feeds)), [untyped(node.output[0])])
    evaluator = ReferenceEvaluator(helper.make_model(graph, opset_imports=opsets))
    return np.asarray(evaluator.run(None, feeds)[0])  # type: ignore[index]
