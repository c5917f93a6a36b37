"""One ONNX node, with what lowering asks of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from onnx import NodeProto

from leanbeat.deploy.graph import Graph, Quantised, attributes
from leanbeat.deploy.native.builder import Builder, Value, constant
from leanbeat.deploy.native.sizes import Dim, Shape, Size, Unsupported, usual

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
    **dict.fromkeys(("Cast", "Unsqueeze", "Squeeze", "Reshape"), lambda a, *rest: a),
}


class Node:
    def __init__(
        self, proto: NodeProto, graph: Graph, values: dict[str, Value], build: Builder
    ) -> None:
        self.proto, self.graph, self.values, self.build = proto, graph, values, build
        self.op, self.attributes = proto.op_type, attributes(proto)

    def has(self, index: int) -> bool:
        return index < len(self.proto.input) and bool(self.proto.input[index])

    def value(self, index: int = 0) -> Value:
        return self.values.get(self.proto.input[index]) or constant(self.constant(index))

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

    def stored(self, index: int) -> np.ndarray | Quantised:
        name = self.proto.input[index]
        if name not in self.graph.constants or self._sizes(name) is not None:
            raise Unsupported(f"whose input {index} is not a constant")
        return self.graph.constants[name]

    def constant(self, index: int, default: Any = None) -> np.ndarray:
        if not self.has(index):
            return np.asarray(default)
        stored = self.stored(index)
        return stored.real() if isinstance(stored, Quantised) else stored

    def sizes(self, index: int, attribute: str, default: Any = ()) -> list[Dim]:
        """From an input, or from the attribute that earlier opsets have in its place."""
        found = self._sizes(self.proto.input[index]) if self.has(index) else None
        if found is None:
            found = self.constant(index, self.attributes.get(attribute, default))
        return [size if isinstance(size, Size) else int(size) for size in found.flat]

    def axis(self, default: int) -> int:
        return self.attributes.get("axis", default) % len(self.value().shape)

    def shape(self, index: int = 0) -> Shape:
        """Of an output, as ONNX infers it: for the usual length, and for a whole fixed batch."""
        if self.proto.output[index] not in self.graph.shapes:
            raise Unsupported("whose output has no fixed shape")
        return self.graph.shapes[self.proto.output[index]]


Lowering: TypeAlias = Callable[[Node], Value | list[Value]]
