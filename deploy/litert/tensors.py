"""The tensors of a graph as it is converted: how each is laid out, and whether it is int8.

Either is changed only when an operator needs it otherwise, so a run of convolutions stays
channels-last and in integers, and an ONNX transposition costs nothing by itself.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import onnx

from leanbeat.deploy.graph import Graph
from leanbeat.deploy.litert.flatbuffer import Flatbuffer, Grid, Options
from leanbeat.deploy.runners.peers import Unsupported

Shape = tuple[int, ...]
Layout = Sequence[int | None]  # the ONNX axis that each stored axis is, or None for an extra 1
_NO_ACTIVATION, _RELU = 0, 1


def refusal(node: onnx.NodeProto, what: str = "") -> Unsupported:
    return Unsupported("LiteRT", f"{node.op_type}{what and ' '}{what} is not converted")


@dataclass(frozen=True)
class Tensor:
    number: int
    shape: Shape  # as ONNX has it
    stored: Shape  # as LiteRT has it
    order: Shape  # the ONNX axes that are longer than 1, slowest first
    grid: Grid | None = None  # None for float32
    columns: Shape = ()  # of a matrix that was flattened as it lay: the ONNX column that each is

    @property
    def plain(self) -> Layout:
        return range(len(self.shape))

    def layout(self, axes: Iterable[int] = ()) -> Layout:
        """Its own, if that names these axes."""
        if not set(axes) <= set(self.order):
            return self.plain
        long = iter(self.order)
        return [None if side == 1 else next(long) for side in self.stored]


def _stored(shape: Shape, layout: Layout) -> Shape:
    return tuple(1 if axis is None else shape[axis] for axis in layout)


def _order(shape: Shape, layout: Layout) -> Shape:
    return tuple(axis for axis in layout if axis is not None and shape[axis] > 1)


class Tensors:
    def __init__(self, graph: Graph, outputs: Sequence[str]) -> None:
        self.graph, self.file, self._outputs = graph, Flatbuffer(), outputs
        self.named: dict[str, Tensor] = {}
        self.readers: dict[str, list[onnx.NodeProto]] = defaultdict(list)
        for node in graph.nodes:
            for name in node.input:
                self.readers[name].append(node)
        self._regridded: dict[tuple[int, Grid | None], int] = {}

    def __getitem__(self, name: str) -> Tensor:
        if name in self.named:
            return self.named[name]
        values = self.graph.array(name).astype(np.float32)
        shape, plain = values.shape, range(values.ndim)
        return Tensor(self.file.constant(values), shape, shape, _order(shape, plain))

    def new(self, shape: Shape, layout: Layout, grid: Grid | None = None) -> Tensor:
        stored = _stored(shape, layout)
        return Tensor(self.file.tensor(stored, grid), shape, stored, _order(shape, layout), grid)

    def compute(
        self,
        operator: str,
        inputs: Sequence[Tensor | int],
        shape: Shape,
        layout: Layout,
        grid: Grid | None = None,
        options: Options | None = None,
    ) -> Tensor:
        result = self.new(shape, layout, grid)
        numbers = [own if isinstance(own, int) else own.number for own in inputs]
        self.file.operator(operator, numbers, result.number, options)
        return result

    def on_grid(self, tensor: Tensor, grid: Grid | None) -> Tensor:
        if tensor.grid == grid:
            return tensor
        if (key := (tensor.number, grid)) not in self._regridded:
            self._regridded[key] = self.file.tensor(tensor.stored, grid)
            operator = "QUANTIZE" if grid else "DEQUANTIZE"
            self.file.operator(operator, [tensor.number], self._regridded[key])
        return replace(tensor, number=self._regridded[key], grid=grid)

    def reshaped(self, tensor: Tensor, shape: Shape, layout: Layout) -> Tensor:
        """The same values, as they lie."""
        stored = _stored(shape, layout)
        if stored == tensor.stored:
            return Tensor(tensor.number, shape, stored, _order(shape, layout), tensor.grid)
        inputs = [tensor.number, self.file.integers(stored)]
        return self.compute("RESHAPE", inputs, shape, layout, tensor.grid)

    def arranged(self, tensor: Tensor, layout: Layout) -> Tensor:
        order = _order(tensor.shape, layout)
        if order != tensor.order:
            own = list(tensor.layout())
            units = [place for place, axis in enumerate(own) if axis is None]
            places = [
                own.index(axis) if axis in order else units.pop(0)
                for axis in layout
                if axis in order or units
            ]
            places += units
            inputs, moved = [tensor.number, self.file.integers(places)], [own[p] for p in places]
            tensor = self.compute("TRANSPOSE", inputs, tensor.shape, moved, tensor.grid)
        return self.reshaped(tensor, tensor.shape, layout)

    def taken(self, name: str, layout: Layout, integers: bool = False) -> Tensor:
        """Laid out so, and in float32 unless it is to be left in `integers`."""
        tensor = self.arranged(self[name], layout)
        return tensor if integers else self.on_grid(tensor, None)

    def only_reader(self, name: str, operator: str) -> onnx.NodeProto | None:
        readers = self.readers[name]
        alone = len(readers) == 1 and name not in self._outputs
        return readers[0] if alone and readers[0].op_type == operator else None

    def grid_of(self, quantize: onnx.NodeProto) -> Grid:
        """LiteRT's quick kernels take int8, so uint8 is moved down by 128."""
        scale, *given = (self.graph.array(name) for name in quantize.input[1:] if name)
        zero = given[0] if given else np.zeros((), np.uint8)
        if scale.size > 1 or zero.dtype not in (np.int8, np.uint8):
            raise refusal(quantize, "to other than 8 bits on one scale")
        return Grid((scale.item(),), zero.item() - (128 if zero.dtype == np.uint8 else 0))

    def grid_after(self, name: str) -> Grid | None:
        """The grid that this tensor is rounded to, if nothing reads it before that."""
        quantize = self.only_reader(name, "QuantizeLinear")
        return self.grid_of(quantize) if quantize else None

    def with_relu(self, node: onnx.NodeProto) -> tuple[str, int]:
        """The name of the node's result, and its activation, once it takes over a ReLU after it."""
        relu = self.only_reader(node.output[0], "Relu")
        return (relu.output[0], _RELU) if relu else (node.output[0], _NO_ACTIVATION)
