"""Writing a program as weights.bin, whose layout is in runtime/engine.h."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from leanbeat.deploy.native.layer import Grid, Layer, Move, Operand, Program, Window
from leanbeat.deploy.native.layouts import OVERREAD, ROUNDING, Kernel
from leanbeat.deploy.native.lower import Uncompilable
from leanbeat.deploy.native.plan import plan_scratch
from leanbeat.deploy.native.sizes import Dim, Size, usual

MAGIC = b"LBAT"
FORMAT = 3
# The enumerations of engine.h.
OPS = (
    *("map", "max_pool", "mean_pool", "dense", "sparse", "integer", "lookup", "blocks", "shuffle"),
    *("quads", "lines", "quad_lines", "sum", "mean", "largest", "top", "gather", "lstm", "gru"),
    *("gru_reset_first", "moves", "sizes", "softmax", "normalise", "resample", "product"),
)
OF_ONE = ("same", "leaky", "elu", "sigmoid", "tanh", "exp", "erf", "log", "sqrt")
OF_TWO = ("copy", "add", "subtract", "multiply", "divide", "max", "min")
NONE, IN_FILE, SIZED = 0xFFFFFFFF, 0x80000000, 0x40000000
SLACK, MAX_SIZES, MAX_SCRATCH = 16, 64, 1 << 28
_PREAMBLE = struct.Struct("<4s2I")  # lb_header, up to its checksum
_SIZES = struct.Struct("<8I")  # the rest of it
_LAYER = struct.Struct("<20I5f2IfI")
_ARRAYS = ("affine", "rows", "steps", "index", "values")


@dataclass(frozen=True)
class Packed:
    weights: bytes
    checksum: int
    scratch: int  # floats, with the slack for aligning them
    layers: list[dict[str, Any]]  # a line about each, for the manifest


class _File:
    def __init__(self, places: dict[str, int], layers: int) -> None:
        self.places, self.data = places, bytearray()
        self.data_from = _PREAMBLE.size + _SIZES.size + _LAYER.size * layers
        self.results: dict[Size, int] = {}
        self.sums: list[tuple[int, int, int]] = []
        self._constants: dict[bytes, int] = {}

    def store(self, array: np.ndarray) -> int:
        offset = self.data_from + len(self.data)
        self.data += array.tobytes()
        self.data += bytes(-len(self.data) % 4)
        return offset

    def size(self, size: Dim) -> int:
        if not isinstance(size, Size):
            return size
        if size.how and size not in self.results:
            function, a, b = size.how
            self.sums.append((OF_TWO.index(function), self.size(a), self.size(b)))
            self.results[size] = len(self.sums)
        return SIZED + self.results.get(size, 0)

    def _operand(self, operand: Operand) -> list[int]:
        if isinstance(operand.source, str):
            place = self.places[operand.source]
        else:
            if (key := operand.source.tobytes()) not in self._constants:
                self._constants[key] = IN_FILE + self.store(operand.source) // 4
            place = self._constants[key]
        return [place, *map(self.size, (operand.start, *operand.strides))]

    def move(self, move: Move, output: str) -> list[int]:
        operands = (replace(move.to, source=output), move.a, move.b)
        words = [word for operand in operands for word in self._operand(operand)]
        return [OF_TWO.index(move.function), *map(self.size, move.counts), *words]

    def record(self, layer: Layer, tile: int = 1, grid: Grid | None = None) -> bytes:
        arrays, source, out, window = {**layer.arrays}, layer.input, layer.output, layer.window
        if layer.moves:
            words = [self.move(move, out.name) for move in layer.moves]
            arrays["values"], source, window = (
                np.array(words).astype("<u4"),
                out,
                Window(len(words)),
            )
        if layer.affine is not None and (layer.affine != [[1], [0]]).any():
            arrays["affine"] = layer.affine.astype("<f4")
        grid = grid or Grid()
        return _LAYER.pack(
            OPS.index(layer.op),
            self.places[source.name],
            self.places[layer.residual.name] if layer.residual else NONE,
            self.places[out.name],
            *map(self.size, (source.channels, source.length, out.channels, out.length)),
            *(self.size(window.taps), window.stride, window.dilation, window.padding),
            *(tile, "values" in arrays and arrays["values"].dtype == np.int8, grid.zero),
            *(self.store(arrays[name]) if name in arrays else NONE for name in _ARRAYS),
            *np.clip(
                (*layer.bounds, *layer.sum_bounds, 1 / grid.scale), -3.4028234e38, 3.4028234e38
            ),
            *(layer.span, OF_ONE.index(layer.function), layer.alpha, layer.op == "integer"),
        )


def _with_kernel(layer: Layer, kernel: Kernel) -> tuple[Layer, Grid | None]:
    """And the grid that it rounds its input to, if it does."""
    layer = replace(layer, op=kernel.op, span=kernel.span, arrays=kernel.arrays)
    if kernel.op not in ROUNDING:
        return layer, None
    # Its sums are of bytes, so turn them back into the input's units.
    grid, affine, weights = layer.input.grid, layer.affine, layer.weights
    assert grid is not None and affine is not None and weights is not None
    scale, offset = affine[0] * grid.scale, grid.zero * weights.sum(axis=(1, 2)) - kernel.owed
    return replace(layer, affine=np.array([scale, affine[1] - scale * offset])), grid


def _line(layer: Layer, stored: int, multiply_adds: int) -> dict[str, Any]:
    sides = {"input": layer.input, "output": layer.output}
    line = {key: [tensor.channels, usual(tensor.length)] for key, tensor in sides.items()}
    counts = {"bytes": stored, "multiply_adds": multiply_adds}
    return {"name": layer.name, "kernel": layer.op, **line, **counts}


def pack(program: Program, choose: Callable[[Layer], Kernel]) -> Packed:
    """`choose` gives each convolution its kernel."""
    places, stage = plan_scratch(program)
    file = _File(places, len(program.layers) + bool(program.longest))
    records, lines, stage_bytes = [], [], 0
    for layer in program.layers:
        tile, grid, work, size_before = 1, None, layer.multiply_adds, len(file.data)
        if layer.weights is not None:
            kernel = choose(layer)
            layer, grid = _with_kernel(layer, kernel)
            tile, work = kernel.tile, kernel.work.products
            stage_bytes = max(stage_bytes, kernel.stage_bytes)
        elif layer.op in ("lstm", "gru", "gru_reset_first"):
            stage_bytes = max(stage_bytes, 8 * layer.span)
        records.append(file.record(layer, tile, grid))
        lines.append(_line(layer, len(file.data) - size_before, work))

    given = replace(program.input, length=usual(program.input.length))
    if program.longest:
        if len(file.sums) >= MAX_SIZES:
            raise Uncompilable(f"more than {MAX_SIZES - 1} sums on the beat's length")
        sums = {"values": np.array(file.sums, "<i4")}
        room = replace(given, length=program.longest)
        first = Layer("sizes", "sizes", given, room, Window(len(file.sums)), arrays=sums)
        records.insert(0, file.record(first))
        lines.insert(0, _line(first, sums["values"].nbytes, 0))

    scratch, data, table = (
        stage + -(-stage_bytes // 4),
        file.data + bytes(OVERREAD),
        b"".join(records),
    )
    if scratch > MAX_SCRATCH:
        raise Uncompilable("a model that needs more than 1 GB of scratch")
    sizes = _SIZES.pack(
        *(file.data_from + len(data), len(records), scratch, stage),
        *(places[given.name], given.size, places[program.output.name], program.output.size),
    )
    checksum = zlib.crc32(data, zlib.crc32(sizes + table))
    weights = b"".join([_PREAMBLE.pack(MAGIC, FORMAT, checksum), sizes, table, data])
    return Packed(weights, checksum, scratch + SLACK, lines)
