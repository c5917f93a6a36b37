"""The constants of an ONNX graph, and the arithmetic that exporters do on them and on shapes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

Opsets: TypeAlias = Sequence[onnx.OperatorSetIdProto]

# The operators that are worked out beforehand when all their inputs are constants.
FOLDED = frozenset(
    (
        *("Identity", "Gather", "Unsqueeze", "Squeeze", "Concat", "Slice", "Split", "Pad"),
        *("Reshape", "Flatten", "Transpose", "ConstantOfShape", "Expand", "Tile", "Range", "Trilu"),
        *("Add", "Sub", "Mul", "Div", "Mod", "Neg", "Abs", "Min", "Max", "Clip", "Floor", "Ceil"),
        *("Sqrt", "Pow", "Exp", "Sin", "Cos", "Reciprocal", "ReduceL2", "ReduceProd"),
        *("Equal", "Less", "Greater", "Not", "And", "Or", "Where"),
        *("Cast", "CastLike", "QuantizeLinear", "DequantizeLinear"),
    )
)


@dataclass(frozen=True)
class Quantised:
    """A constant that is stored as integers."""

    values: np.ndarray
    scale: np.ndarray  # broadcasts against `values`

    def real(self) -> np.ndarray:
        return self.values.astype(np.float32) * self.scale


Constant: TypeAlias = np.ndarray | Quantised


def attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def is_standard(node: onnx.NodeProto) -> bool:
    return node.domain in ("", "ai.onnx")


def real(constant: Constant) -> np.ndarray:
    return constant.real() if isinstance(constant, Quantised) else constant


def literal(node: onnx.NodeProto) -> np.ndarray:
    """What a Constant node holds."""
    value = helper.get_attribute_value(node.attribute[0])
    if isinstance(value, onnx.TensorProto):
        return numpy_helper.to_array(value)
    return np.array(value, np.float32 if "float" in node.attribute[0].name else None)


def _dequantised(node: onnx.NodeProto, inputs: Sequence[Constant]) -> Quantised | None:
    """None unless they are integers that become float32 by one scale, or one for each channel."""
    (values, scale, *zero), options = map(real, inputs), attributes(node)
    kind = options.get("output_dtype") or helper.np_dtype_to_tensor_dtype(scale.dtype)
    if (
        "int" not in values.dtype.name
        or options.get("block_size")
        or kind != onnx.TensorProto.FLOAT
    ):
        return None
    if values.dtype.kind not in "iu":  # narrower than a byte
        values = values.astype(np.int8)
    along = [1] * values.ndim
    if scale.size > 1:
        along[options.get("axis", 1)] = -1
    if zero and zero[0].astype(np.int32).any():
        values = values.astype(np.int32) - zero[0].astype(np.int32).reshape(along)
    return Quantised(values, scale.astype(np.float32, copy=False).reshape(along))


def evaluate(node: onnx.NodeProto, known: Mapping[str, Constant], opsets: Opsets) -> list[Constant]:
    """The node's outputs. Quantised weights stay so when they are only renamed or transposed."""
    names = [name for name in node.input if name]
    first = known[names[0]]
    if node.op_type == "Identity":
        return [first]
    if node.op_type == "Transpose" and isinstance(first, Quantised):
        order = attributes(node).get("perm")
        return [Quantised(first.values.transpose(order), first.scale.transpose(order))]
    if node.op_type == "DequantizeLinear" and (
        own := _dequantised(node, [known[n] for n in names])
    ):
        return [own]
    if node.op_type.endswith("uantizeLinear"):  # their reference code starts at this opset
        opsets = [helper.make_opsetid("", max(19, *(own.version for own in opsets)))]
    feeds = {name: real(known[name]) for name in names}
    untyped = helper.make_empty_tensor_value_info
    graph = helper.make_graph([node], "one", [*map(untyped, feeds)], [*map(untyped, node.output)])
    evaluator = ReferenceEvaluator(helper.make_model(graph, opset_imports=opsets))
    return [np.asarray(output) for output in evaluator.run(None, feeds)]
