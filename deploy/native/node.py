"""One ONNX node, with what lowering asks of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from onnx import NodeProto

from leanbeat.deploy.constants import Constant, attributes, real
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.batching import MIXING, Batch
from leanbeat.deploy.native.builder import Builder, Value, constant
from leanbeat.deploy.native.sizes import Dim, Shape, Size, Unsupported, usual
from leanbeat.deploy.native.view import View

# What exporters do with shapes, on arrays of sizes.
_ON_SIZES: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "Div": np.floor_divide,
    "Mod": lambda a, b: a - a // b * b,
    "Gather": lambda a, index: a[index.astype(int)],
    "Slice": lambda a, start, end, *rest: a[start.item() : end.item()],
    "Concat": lambda *parts: np.concatenate(parts),
    **dict.fromkeys(("Identity", "Cast", "Unsqueeze", "Squeeze", "Reshape"), lambda a, *rest: a),
}


class Node:
    """`values` holds the tensors that are computed from the beat."""

    def __init__(
        self,
        proto: NodeProto,
        graph: Graph,
        values: Mapping[str, View],
        build: Builder,
        batch: Batch | None = None,
    ) -> None:
        self.proto, self.graph, self.values, self.build = proto, graph, values, build
        self.op, self.attributes, self.batch = proto.op_type, attributes(proto), batch
        self.defaults: dict[int, np.ndarray] = {}  # of inputs, where an attribute sets them

    def has(self, index: int) -> bool:
        return index < len(self.proto.input) and bool(self.proto.input[index])

    def view(self, index: int = 0) -> View:
        return self.values.get(self.proto.input[index]) or View.plain(
            constant(self.constant(index))
        )

    def value(self, index: int = 0) -> Value:
        """With its axes in memory in ONNX's order."""
        return self.view(index).arranged(self.build)

    def is_constant(self, index: int) -> bool:
        return self.proto.input[index] in self.graph.constants

    def _sizes(self, name: str) -> np.ndarray | None:
        """A constant as an array of sizes, if it depends on the length of the beat."""
        maker = self.graph.folded.get(name)
        if maker is None or not self.graph.any_length:
            return None
        found, folded = [self._sizes(own) for own in maker.input], self.graph.array(name)
        if maker.op_type == "Shape" and maker.input[0] in self.values:
            cut = slice(*(attributes(maker).get(end) for end in ("start", "end")))
            result = np.array(self.values[maker.input[0]].shape, object)[cut]
        elif all(own is None for own in found):
            return None
        elif maker.op_type in _ON_SIZES and folded.dtype.kind == "i":
            pairs = zip(found, maker.input, strict=True)
            inputs = (self.graph.array(n).astype(object) if a is None else a for a, n in pairs)
            result = np.array(_ON_SIZES[maker.op_type](*inputs), object)
        else:
            raise Unsupported(f"after {maker.op_type} of the beat's length")
        if [usual(size) for size in result.flat] != folded.ravel().tolist():
            raise Unsupported(f"after {maker.op_type} of the beat's length")
        varies = any(isinstance(size, Size) for size in result.flat)
        return result.reshape(folded.shape) if varies else None

    def stored(self, index: int) -> Constant:
        name = self.proto.input[index]
        if name not in self.graph.constants or self._sizes(name) is not None:
            raise Unsupported(f"whose input {index} is not a constant")
        return self.graph.constants[name]

    def constant(self, index: int, default: Any = None) -> np.ndarray:
        if not self.has(index):
            return self.defaults.get(index, np.asarray(default))
        return real(self.stored(index))

    def sizes(self, index: int, attribute: str, default: Any = ()) -> list[Dim]:
        """From an input, or from the attribute that earlier opsets have in its place."""
        found = self._sizes(self.proto.input[index]) if self.has(index) else None
        if found is None:
            found = self.constant(index, self.attributes.get(attribute, default))
        return [size if isinstance(size, Size) else int(size) for size in found.flat]

    def across(self, *axes: int) -> None:
        """Say that it works across these axes of its first input, so that none may be the batch."""
        place = self.batch and self.batch.places.get(self.proto.input[0])
        if place and place.axis in axes:
            raise Unsupported(MIXING)

    def axis(self, default: int) -> int:
        """The one that it works across."""
        axis = self.attributes.get("axis", default) % len(self.view().shape)
        self.across(axis)
        return axis

    def shape(self, index: int = 0) -> Shape:
        """Of an output, as ONNX infers it: for the usual length, and for a whole fixed batch."""
        if self.proto.output[index] not in self.graph.shapes:
            raise Unsupported("whose output has no fixed shape")
        return self.graph.shapes[self.proto.output[index]]


Lowering: TypeAlias = Callable[[Node], View | Value | Sequence[View | Value]]
