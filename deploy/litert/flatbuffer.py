"""Writing a .tflite file, with the schema that LiteRT ships."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

_TYPES = {"float32": "FLOAT32", "int32": "INT32", "int8": "INT8"}


class Grid(NamedTuple):
    """What a tensor's integers stand for: (integer - zero) * scale."""

    scales: tuple[float, ...]  # one, or one for each place along `axis`
    zero: int = 0
    axis: int = 0


class Options(NamedTuple):
    kind: str  # the schema's name for their table, less the word Options
    values: dict[str, Any]


class Flatbuffer:
    """Tensors are known by their numbers."""

    def __init__(self) -> None:
        self._graph = schema.SubGraphT(tensors=[], operators=[], name="main")
        self._buffers = [schema.BufferT()]  # the first is empty, for what is no constant
        self._codes: list[str] = []

    def tensor(self, shape: Sequence[int], grid: Grid | None = None) -> int:
        """int8 on a grid, and else float32."""
        return self._add(shape, "int8" if grid else "float32", grid, 0)

    def constant(self, values: np.ndarray, grid: Grid | None = None) -> int:
        self._buffers.append(schema.BufferT(np.ascontiguousarray(values).ravel().view(np.uint8)))
        return self._add(values.shape, values.dtype.name, grid, len(self._buffers) - 1)

    def integers(self, values: Any) -> int:
        return self.constant(np.array(values, np.int32))

    def _add(self, shape: Sequence[int], dtype: str, grid: Grid | None, buffer: int) -> int:
        tensors, kind = self._graph.tensors, getattr(schema.TensorType, _TYPES[dtype])
        tensor = schema.TensorT(list(shape), kind, buffer, str(len(tensors)), hasRank=True)
        if grid:
            tensor.quantization = schema.QuantizationParametersT(
                scale=np.array(grid.scales, np.float32),
                zeroPoint=np.full(len(grid.scales), grid.zero, np.int64),
                quantizedDimension=grid.axis,
            )
        tensors.append(tensor)
        return len(tensors) - 1

    def operator(
        self, name: str, inputs: Sequence[int], output: int, options: Options | None = None
    ) -> None:
        if name not in self._codes:
            self._codes.append(name)
        operator = schema.OperatorT(self._codes.index(name), list(inputs), [output])
        if options:
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, f"{options.kind}Options")
            operator.builtinOptions = getattr(schema, f"{options.kind}OptionsT")(**options.values)
        self._graph.operators.append(operator)

    def finish(self, inputs: Sequence[int], outputs: Sequence[int]) -> bytes:
        self._graph.inputs, self._graph.outputs = list(inputs), list(outputs)
        numbers = [getattr(schema.BuiltinOperator, name) for name in self._codes]
        # A byte held an operator's number at first, and still holds it where it fits.
        codes = [schema.OperatorCodeT(min(number, 127), builtinCode=number) for number in numbers]
        model = schema.ModelT(3, codes, [self._graph], "leanbeat", self._buffers)
        stored = sum(buffer.data.size for buffer in self._buffers[1:])
        builder = flatbuffers.Builder(stored + 1024 * len(self._graph.tensors))
        builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
        return bytes(builder.Output())
