"""Giving each tensor its type. A layer works in integers if its inputs are quantised.

Every tensor keeps a float32 form under its own name, so any layer can stay as it is. The int8 forms
are made as they are asked for, and what nothing reads is dropped at the end.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from leanbeat.deploy.native.builder import MAX_SIDE
from leanbeat.deploy.native.integer import layers, runs, tables, views
from leanbeat.deploy.native.integer.layers import OutOfRange
from leanbeat.deploy.native.integer.tables import Table
from leanbeat.deploy.native.integer.views import Source, View
from leanbeat.deploy.native.layer import (
    UNBOUNDED,
    Grid,
    IntLayer,
    Layer,
    Piece,
    Program,
    Tensor,
    Typed,
    Window,
)
from leanbeat.deploy.native.sizes import Dim, Size

_MOST_PIECES = 16


def _apart(layer: Layer, kept: Layer) -> tuple[Layer, Layer]:
    """`kept`, which is the layer's op with at most its affine, and a map for the rest."""
    between = replace(layer.output, name=f"{layer.output.name}'")
    rest = replace(layer, op="map", input=between, window=Window(), weights=None, moves=(), span=1)
    if kept.affine is not None:
        rest.affine = None
    return replace(kept, output=between), rest


def _op_alone(layer: Layer) -> Layer:
    return Layer(layer.name, layer.op, layer.input, layer.output, layer.window, moves=layer.moves)


def _piece(source: Source, places: np.ndarray, to: np.ndarray, out: Tensor) -> Piece | None:
    if source.memory.int8:
        return views.piece_of_bytes(places, to, out.channels)
    return views.piece_of_floats(places, to)


class _Converter:
    def __init__(self, program: Program, kernels: str) -> None:
        self.program, self.kernels = program, kernels
        self.layers: list[Layer | IntLayer] = []
        self.grids: dict[str, Grid] = {}  # of the tensors that are quantised
        self.views = {program.input.name: View((Source(program.input),))}
        self.tables: dict[str, Table] = {}
        self._made: dict[tuple[str, int, Dim], Tensor] = {}
        self._count = 0

    def _memory(self, tensor: Tensor, grid: Grid) -> Tensor:
        self._count += 1
        return replace(tensor, name=f"int8 {self._count}", grid=grid, int8=True)

    def _is_unchanged(self, source: Source, grid: Grid) -> bool:
        ends = grid.rounded(np.array(source.bounds)).tolist()
        return source.memory.int8 and source.memory.grid == grid and ends == [-128, 127]

    def _copy(self, name: str, source: Source, out: Tensor, piece: Piece | None) -> IntLayer:
        x = source.memory if piece else replace(source.memory, **out.sides)
        if not x.int8:
            return layers.quantise(name, x, out, source.bounds, piece)
        line = np.repeat([[1.0], [0.0]], (piece or out).channels, axis=1)
        return layers.affine(name, x, out, line, source.bounds, piece)

    def _pieces(self, view: View, out: Tensor) -> list[tuple[Source, Piece | None]] | None:
        """What to copy from where, if blocks will do. The whole of a source has no piece."""
        first = view.sources[0] if view.sources else None
        if first and view.picks is None:
            if not first.memory.int8 or views.laid_out_alike(first.memory, out):
                return [(first, None)]
        elif (view.every_pick()[0] < 0).any() or len(view.sources) > _MOST_PIECES:
            return None
        if isinstance(out.size, Size):
            return None
        pieces: list[tuple[Source, Piece | None]] = []
        for source, places, to in view.parts(out):
            whole = source.memory.size == out.size == len(to)
            if source.memory.int8 and whole and np.array_equal(places, to):
                return [(source, None)]
            if (piece := _piece(source, places, to, out)) is None:
                return None
            pieces.append((source, piece))
        return pieces

    def _rearranged(self, name: str, view: View, out: Tensor) -> list[IntLayer] | None:
        """Where blocks will not do: each source is put on the grid as it lies, and then copied."""
        sizes = [out.size, *(source.memory.size for source in view.sources)]
        if len(sizes) > _MOST_PIECES or any(isinstance(n, Size) or n > MAX_SIDE for n in sizes):
            return None
        grid, made, padding = layers.grid_of(out), [], []
        if len(to := views.addresses(out)[view.every_pick()[0] < 0]):
            if view.fill is None:
                return None
            padding.append(runs.filling(to, grid.rounded(np.array(view.fill)).item()))
        for source, places, to in view.parts(out):
            if not padding and (piece := _piece(source, places, to, out)):
                made.append(self._copy(name, source, out, piece))
                continue
            x = source.memory
            if not self._is_unchanged(source, grid):
                x = self._memory(x if x.int8 else replace(x, channels=1, length=x.size), grid)
                made.append(self._copy(name, source, x, None))
            made.append(layers.copy(name, x, out, np.vstack([runs.copying(places, to), *padding])))
            padding = []
        return made

    def _make(self, name: str, tensor: Tensor) -> Tensor:
        grid = self.grids[tensor.name]
        out = self._memory(tensor, grid)
        with suppress(OutOfRange):
            if pieces := self._pieces(self.views[tensor.name], out):
                source, piece = pieces[0]
                if piece is None and self._is_unchanged(source, grid):
                    return replace(source.memory, **out.sides)
                self.layers += [self._copy(name, source, out, piece) for source, piece in pieces]
                return out
            if made := self._rearranged(name, self.views[tensor.name], out):
                self.layers += made
                return out
        self.layers.append(layers.quantise(name, tensor, out, UNBOUNDED, None))
        return out

    def as_bytes(self, name: str, tensor: Tensor) -> Tensor:
        """The int8 form of a quantised tensor. `name` is for any layers that this takes."""
        key = tensor.name, tensor.channels, tensor.length
        if key not in self._made:
            self._made[key] = self._make(name, tensor)
        return self._made[key]

    def _note(self, out: Tensor, view: View, grid: Grid | None) -> None:
        self.views[out.name] = view
        if grid:
            self.grids[out.name] = grid
            self.tables[out.name] = Table(out, grid.reals())

    def _emit(self, made: IntLayer, out: Tensor) -> None:
        """`made` computes `out`, in either type."""
        self.layers.append(made)
        if made.output.int8:
            floats = replace(out, **made.output.sides)
            self.layers.append(layers.dequantise(made.name, made.output, floats))
        self._note(
            out, View((Source(made.output),)), made.output.grid if made.output.int8 else None
        )

    def _keep(self, layer: Layer, view: View | None = None, grid: Grid | None = None) -> None:
        self.layers.append(layer)
        if table := tables.through(layer, self.tables):
            self.tables[layer.output.name] = table
        self._note(layer.output, view or View((Source(layer.output),)), layer.grid or grid)

    def _linear_input(self, layer: Layer) -> tuple[Layer, Tensor]:
        """A linear layer reads a flattened tensor as it lies, with its columns in that order."""
        view, x = self.views[layer.input.name], layer.input
        if x.length == 1 and len(view.sources) == 1 and not layer.depthwise:
            [source] = view.sources
            if source.memory.size == x.size and self._is_unchanged(source, self.grids[x.name]):
                which, places = view.every_pick()
                order = np.argsort(places)
                if not which.any() and np.array_equal(places[order], np.arange(len(order))):
                    assert layer.weights is not None
                    reordered = replace(layer, weights=layer.weights[:, order])
                    if not reordered.depthwise:
                        return reordered, replace(source.memory, **x.sides)
        return layer, self.as_bytes(layer.name, x)

    def _convolution(self, layer: Layer) -> None:
        if layer.residual or layer.function != "same":
            first = replace(_op_alone(layer), weights=layer.weights, affine=layer.affine)
            self.take_all(_apart(layer, first))
            return
        ordered, x = self._linear_input(layer)
        out, longest = layer.output, self.program.longest
        if layer.grid and out.name != self.program.output.name:
            with suppress(OutOfRange):
                memory = self._memory(out, layer.grid)
                self._emit(layers.convolution(ordered, x, memory, self.kernels, longest), out)
                return
        self._emit(layers.convolution(ordered, x, out, self.kernels, longest), out)
        self._note(out, View((Source(out),)), layer.grid)

    def _mean(self, layer: Layer, window: Window) -> None:
        """As a depthwise convolution with weights of 1."""
        channels, taps = layer.input.channels, int(window.taps)
        line = np.repeat([[1.0], [0.0]], channels, axis=1) if layer.affine is None else layer.affine
        weights, line = np.ones((channels, 1, taps), np.int8), line * [[1 / taps], [1]]
        self._convolution(replace(layer, op="conv", window=window, weights=weights, affine=line))

    def _max_pool(self, layer: Layer, window: Window) -> None:
        first, rest = _apart(layer, _op_alone(layer))
        x = self.as_bytes(layer.name, layer.input)
        memory = self._memory(first.output, layers.grid_of(x))
        self._emit(IntLayer(layer.name, "int_max_pool", x, memory, window), first.output)
        self.take(rest)

    def _copied_grid(self, layer: Layer) -> Grid | None:
        """The grid of all that the moves copy, if they have one."""
        filled = (move.a.source for move in layer.moves if not isinstance(move.a.source, str))
        names = {move.a.source for move in layer.moves if isinstance(move.a.source, str)}
        grids = {self.grids.get(name) for name in names}
        return grids.pop() if len(grids) == 1 and not any(map(np.any, filled)) else None

    def _copies(self, layer: Layer) -> None:
        grid = self._copied_grid(layer)
        if layer.only_clamps:
            view = views.of_copies(layer, self.views)
            kept = grid if layer.bounds == UNBOUNDED else None
            self._keep(layer, view.clamped(layer.bounds) if view else None, kept)
        elif grid:
            self.take_all(_apart(layer, _op_alone(layer)))
        else:
            self._keep(layer)

    def _elementwise(self, layer: Layer, grid: Grid) -> IntLayer | None:
        name, out = layer.name, layer.output
        quantised = layer.op == "map" and all(own in self.grids for own in layer.reads)
        if quantised and layer.function == "same":
            x, memory = self.as_bytes(name, layer.input), self._memory(out, grid)
            if layer.residual is None and layer.affine is not None:
                return layers.affine(name, x, memory, layer.affine, layer.bounds)
            if layer.residual and layer.affine is None and layer.bounds == UNBOUNDED:
                other = self.as_bytes(name, replace(layer.residual, **x.sides))
                return layers.add(name, x, other, memory, layer.sum_bounds)
        if table := tables.through(layer, self.tables):
            x = self.as_bytes(name, table.argument)
            return layers.table(name, x, self._memory(x, grid), table.reals)
        return None

    def _window(self, layer: Layer) -> Window | None:
        """Of a pooling, or of a reduction over time that is the same as one."""
        if layer.op in ("max_pool", "mean_pool"):
            return layer.window
        over_time = layer.op in ("mean", "largest") and layer.output.length == 1
        return layer.window if over_time and not isinstance(layer.window.taps, Size) else None

    def _take(self, layer: Layer) -> None:
        grid = self.grids.get(layer.input.name)
        if grid and layer.weights is not None and layer.weights.dtype == np.int8:
            self._convolution(layer)
        elif grid and (window := self._window(layer)):
            pool = self._mean if "mean" in layer.op else self._max_pool
            pool(layer, window)
        elif layer.op == "moves" and all(move.function == "copy" for move in layer.moves):
            self._copies(layer)
        elif (
            layer.op == "map"
            and layer.only_clamps
            and (grid or layer.input.name not in self.tables)
        ):
            view = self.views[layer.input.name].clamped(layer.bounds)
            self._keep(layer, view, grid if layer.bounds == UNBOUNDED else None)
        elif layer.grid and (made := self._elementwise(layer, layer.grid)):
            self._emit(made, layer.output)
        else:
            self._keep(layer)

    def take(self, layer: Layer) -> None:
        try:
            self._take(layer)
        except OutOfRange:
            self._keep(layer)

    def take_all(self, some: tuple[Layer, ...] | list[Layer]) -> None:
        for layer in some:
            self.take(layer)


def typed(program: Program, kernels: str) -> Typed:
    """`kernels` is the set that the weights of integer convolutions are laid out for."""
    every: list[Layer | IntLayer] = [*program.layers]
    if any(layer.grid for layer in program.layers):
        converter = _Converter(program, kernels)
        converter.take_all(program.layers)
        every = converter.layers
    wanted, kept = {program.output.name}, []
    for layer in reversed(every):
        if layer.output.name in wanted:
            wanted.update(layer.reads)
            kept.append(layer)
    return Typed(program.input, program.output, kept[::-1], program.longest)
