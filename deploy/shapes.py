"""The shapes of an ONNX graph's tensors, worked out node by node from those of its inputs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from leanbeat.deploy.constants import (
    FOLDED,
    Constant,
    Opsets,
    Quantised,
    attributes,
    evaluate,
    is_standard,
    literal,
)

Shapes = dict[str, tuple[int, ...]]

SHAPE_SIZED = 64  # shape inference needs the values of no constant larger than this
_MOST_FOLDED = 1 << 26  # values: a small file must not ask for much memory


def opset_of(model: onnx.ModelProto) -> int:
    return max((o.version for o in model.opset_import if o.domain in ("", "ai.onnx")), default=0)


def sides_of(value: onnx.ValueInfoProto) -> list[int]:
    """As the file declares them, with 0 for a free one."""
    return [max(0, side.dim_value) for side in value.type.tensor_type.shape.dim]


def reaches(options: Mapping[str, Any], taps: Sequence[int]) -> list[int]:
    """On each axis of a convolution or a pooling, how far its last tap lies from its first."""
    dilations = options.get("dilations", [1] * len(taps))
    return [(count - 1) * apart for count, apart in zip(taps, dilations, strict=True)]


def same_padding(mode: bytes, side: int, stride: int, reach: int) -> tuple[int, int]:
    """Before and after an axis, under SAME_UPPER or SAME_LOWER."""
    total = max(0, (side - 1) // stride * stride + reach + 1 - side)
    before = (total + (mode == b"SAME_LOWER")) // 2
    return before, total - before


def _rounding_down(pool: onnx.NodeProto) -> onnx.NodeProto:
    """A pooling with `ceil_mode`, as one without it whose output is as long.

    No window starts in the padding on the right. Every runtime keeps to that, but ONNX's own shape
    inference does so only from opset 22.
    """
    options = attributes(pool)
    del options["ceil_mode"]
    reach = reaches(options, options["kernel_shape"])
    if options.get("auto_pad", b"NOTSET") == b"NOTSET":
        pads, strides = options.get("pads", [0, 0] * len(reach)), options.get("strides")
        ends = zip(pads[len(reach) :], strides or [1] * len(reach), reach, strict=True)
        options["pads"] = pads[: len(reach)] + [min(p + s - 1, most) for p, s, most in ends]
    return helper.make_node(pool.op_type, pool.input, pool.output, **options)


class Inference:
    """What follows from the shapes of float32 `inputs`. A tensor of unknown shape is left out.

    `nodes` are those that compute on the inputs, and the results of the others join `constants`.
    """

    def __init__(
        self,
        nodes: Iterable[onnx.NodeProto],
        constants: Mapping[str, Constant],
        inputs: Shapes,
        opsets: Opsets,
    ) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, Constant] = {}
        self.folded: dict[str, onnx.NodeProto] = {}  # what made the constants that were worked out
        self.shapes = dict(inputs)
        self.kinds = dict.fromkeys(inputs, int(onnx.TensorProto.FLOAT))
        self._opsets = [own for own in opsets if own.domain in ("", "ai.onnx")]
        for name, constant in constants.items():
            self._record(name, constant)
        for node in sorted(nodes, key=lambda own: not all(name in constants for name in own.input)):
            self._take(node)

    def _record(self, name: str, constant: Constant) -> None:
        self.constants[name] = constant
        if isinstance(constant, Quantised):
            self.shapes[name], self.kinds[name] = constant.values.shape, onnx.TensorProto.FLOAT
        else:
            self.shapes[name] = constant.shape
            self.kinds[name] = helper.np_dtype_to_tensor_dtype(constant.dtype)

    def _take(self, node: onnx.NodeProto) -> None:
        if not is_standard(node):
            self.nodes.append(node)
        elif node.op_type == "Constant":
            self._record(node.output[0], literal(node))
        elif node.op_type == "If" and node.input[0] in self.constants:
            self._take_branch(node)
        elif results := self._fold(node):
            for name, result in zip(node.output, results, strict=True):
                self._record(name, result)
                self.folded[name] = node
        else:
            self.nodes.append(node)

    def _take_branch(self, node: onnx.NodeProto) -> None:
        """PyTorch writes an If round a squeeze whose axis it cannot tell to have size 1."""
        branch = attributes(node)["then_branch" if self.constants[node.input[0]] else "else_branch"]
        for tensor in branch.initializer:
            self._record(tensor.name, numpy_helper.to_array(tensor))
        for inner in branch.node:
            self._take(inner)
        for result, name in zip(branch.output, node.output, strict=True):
            self._take(helper.make_node("Identity", [result.name], [name]))

    def _fold(self, node: onnx.NodeProto) -> list[Constant]:
        """Infer its outputs' shapes, and give their values if they are constants."""
        names = [name for name in node.input if name]
        if not all(name in self.shapes for name in names):
            return []
        if node.op_type in ("Shape", "Size"):
            cut = slice(*(attributes(node).get(end) for end in ("start", "end")))
            sides = np.array(self.shapes[names[0]][cut], np.int64)
            return [sides if node.op_type == "Shape" else np.array(sides.prod())]
        self._infer(node, names)
        foldable = node.op_type in FOLDED and all(name in self.constants for name in names)
        sizes = [self.shapes.get(name, (_MOST_FOLDED + 1,)) for name in node.output]
        if not foldable or sum(map(math.prod, sizes)) > _MOST_FOLDED:
            return []
        return evaluate(node, self.constants, self._opsets)

    def _infer(self, node: onnx.NodeProto, names: Sequence[str]) -> None:
        if node.op_type.endswith("Pool") and attributes(node).get("ceil_mode"):
            node = _rounding_down(node)
        types = {n: helper.make_tensor_type_proto(self.kinds[n], self.shapes[n]) for n in names}
        small = {
            name: numpy_helper.from_array(array, name)
            for name in names
            if isinstance(array := self.constants.get(name), np.ndarray)
            and array.size <= SHAPE_SIZED
        }
        try:
            opset = max(own.version for own in self._opsets)
            schema = onnx.defs.get_schema(node.op_type, opset)
            found = onnx.shape_inference.infer_node_outputs(
                schema, node, types, small, opset_imports=self._opsets
            )
        except (
            onnx.defs.SchemaError,
            onnx.checker.ValidationError,
            onnx.shape_inference.InferenceError,
        ):
            return  # whoever needs its shape says so, by the node's name
        for name, own in found.items():
            sides = own.tensor_type.shape.dim
            known = all(side.HasField("dim_value") and side.dim_value >= 0 for side in sides)
            if name and known and own.tensor_type.HasField("shape"):
                self.shapes[name] = tuple(side.dim_value for side in sides)
                self.kinds[name] = own.tensor_type.elem_type
