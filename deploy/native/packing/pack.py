"""Writing a program as weights.bin, whose layout is in runtime/engine.h."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from leanbeat.deploy.native.floats import choice
from leanbeat.deploy.native.floats.layouts import OVERREAD
from leanbeat.deploy.native.integer import micro
from leanbeat.deploy.native.layer import IntLayer, Layer, Move, Operand, Tensor, Typed, Window
from leanbeat.deploy.native.lower import Uncompilable
from leanbeat.deploy.native.packing import records
from leanbeat.deploy.native.packing.plan import plan_scratch
from leanbeat.deploy.native.packing.records import IN_FILE, NONE, SIZED, FloatRecord, Header
from leanbeat.deploy.native.sizes import Dim, Size, usual

# The enumerations of engine.h.
_FROM_SUM = (
    *("sum", "mean", "largest", "top", "gather", "lstm", "gru", "gru_reset_first", "moves"),
    *("sizes", "softmax", "normalise", "resample", "product"),
)
_FROM_QUANTISE = (
    *("quantise", "dequantise", "int_add", "int_affine", "int_table", "int_max_pool"),
    *("int_depthwise", "int_dense", "int_sparse", "int_lines", "int_copy"),
)
OPS = {"map": 0, "max_pool": 1, "mean_pool": 2, "dense": 3, "sparse": 4, "blocks": 7, "lines": 10}
OPS |= {name: number for number, name in enumerate(_FROM_SUM, 12)}
INTEGER_OPS = {name: number for number, name in enumerate(_FROM_QUANTISE, 32)}
INTEGER_OPS |= {name: number for number, name in enumerate(micro.OPS, 48)}
OPS |= INTEGER_OPS
OF_ONE = ("same", "leaky", "elu", "sigmoid", "tanh", "exp", "erf", "log", "sqrt")
OF_TWO = ("copy", "add", "subtract", "multiply", "divide", "max", "min")
SLACK, MAX_SIZES, MAX_SCRATCH = 16, 64, 1 << 28
_CACHE_LINE = 64


@dataclass(frozen=True)
class Packed:
    weights: bytes
    checksum: int
    scratch: int  # floats, with the slack for aligning them
    layers: list[dict[str, Any]]  # a line about each, for the manifest
    ops: int  # a bit for each op that it has: LB_OPS


class File:
    """The arrays of a weights file as they are added, and the records that point to them."""

    def __init__(self, layers: int, alignment: int) -> None:
        self.places: dict[str, int] = {}  # of the tensors, in words
        self.data, self.alignment = bytearray(), alignment
        self.data_from = records.HEADER_SIZE + records.SIZE * layers
        self.results: dict[Size, int] = {}
        self.sums: list[tuple[int, int, int]] = []
        self._constants: dict[bytes, int] = {}

    def store(self, array: np.ndarray) -> int:
        if array.nbytes >= 4 * self.alignment:
            self.data += bytes(-(self.data_from + len(self.data)) % self.alignment)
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

    def _geometry(
        self, layer: Layer | IntLayer, x: Tensor, out: Tensor, window: Window
    ) -> list[int]:
        """The fields that both kinds of record open with."""
        residual = self.places[layer.residual.name] if layer.residual else NONE
        places = self.places.get(x.name, NONE), residual, self.places[out.name]
        sides = map(self.size, (x.channels, x.length, out.channels, out.length, window.taps))
        return [OPS[layer.op], *places, *sides, window.stride, window.dilation, window.padding]

    def _stored(self, arrays: dict[str, np.ndarray], names: Sequence[str]) -> list[int]:
        return [self.store(arrays[name]) if name in arrays else NONE for name in names]

    def float_record(self, layer: Layer, tile: int = 1) -> bytes:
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
        bounds = np.clip((*layer.bounds, *layer.sum_bounds), -3.4028234e38, 3.4028234e38)
        fields = [
            *self._geometry(layer, source, out, window),
            *(tile, "values" in arrays and arrays["values"].dtype == np.int8, 0),
            *self._stored(arrays, records.FLOAT_ARRAYS),
            *bounds,
        ]
        function = OF_ONE.index(layer.function)
        return (
            FloatRecord(*fields)
            ._replace(span=layer.span, function=function, alpha=layer.alpha)
            .pack()
        )

    def int_record(self, layer: IntLayer, stage: int) -> bytes:
        x, out = layer.input, layer.output
        pitches: tuple[int, ...] = (0, x.channels, 0, out.channels)
        if layer.piece:
            sides: dict[str, Any] = {"channels": layer.piece.channels, "length": layer.piece.length}
            x, out, pitches = replace(x, **sides), replace(out, **sides), astuple(layer.piece)[2:]
        return records.int_record(
            *self._geometry(layer, x, out, layer.window),
            *(layer.tile, layer.span, stage, -(-layer.stage_bytes // 4)),
            *(own.grid.zero if own.int8 and own.grid else 0 for own in (x, out)),
            *(layer.low, layer.high, layer.shift, not out.int8),
            *self._stored(layer.arrays, records.INT_ARRAYS),
            *pitches,
        )

    def finished(self, header: Header, table: list[bytes]) -> bytes:
        """`header` says where things are in the scratch."""
        body = b"".join([*table, self.data, bytes(OVERREAD)])
        size = records.HEADER_SIZE + len(body)
        header = header._replace(format=records.FORMAT, size=size, layers=len(table))
        checksum = zlib.crc32(body, zlib.crc32(header.pack()[records.CHECKED_FROM :]))
        return header._replace(checksum=checksum).pack() + body


def _line(layer: Layer | IntLayer, stored: int) -> dict[str, Any]:
    piece = layer.piece if isinstance(layer, IntLayer) else None
    sides = {"input": piece or layer.input, "output": piece or layer.output}
    line = {key: [own.channels, usual(own.length)] for key, own in sides.items()}
    counts = {"bytes": stored, "multiply_adds": layer.multiply_adds}
    return {"name": layer.name, "kernel": layer.op, **line, **counts}


def _with_kernel(layer: Layer, kernels: str, longest: int) -> tuple[Layer, int, int]:
    """A float layer as it is stored, its tile, and the bytes of its stage."""
    if layer.weights is None:
        return layer, 1, 8 * layer.span if layer.op in ("lstm", "gru", "gru_reset_first") else 0
    own = choice.choose_kernel(layer, kernels, longest)
    layer = replace(layer, op=own.op, span=own.span, arrays=own.arrays)
    return replace(layer, multiply_adds=own.work.products), own.tile, own.stage_bytes


def _sizes_layer(file: File, given: Tensor, longest: int) -> Layer:
    if len(file.sums) >= MAX_SIZES:
        raise Uncompilable(f"more than {MAX_SIZES - 1} sums on the beat's length")
    sums, room = {"values": np.array(file.sums, "<i4")}, replace(given, length=longest)
    file.places.setdefault(given.name, NONE)
    return Layer("sizes", "sizes", given, room, Window(len(file.sums)), arrays=sums)


def pack(program: Typed, kernels: str) -> Packed:
    """`kernels` is the set that the weights of float convolutions are laid out for."""
    alignment = 4 if kernels in micro.SETS else _CACHE_LINE
    plan = plan_scratch(program, alignment)
    file = File(len(program.layers) + bool(program.longest), alignment)
    file.places = {name: start // 4 for name, start in plan.tensors.items()}
    table, lines = [], []
    behind = OVERREAD  # the tensors: the stage of the float layers, and what kernels may read
    for index, layer in enumerate(program.layers):
        size_before = len(file.data)
        if isinstance(layer, IntLayer):
            table.append(file.int_record(layer, plan.stages.get(index, 0) // 4))
        else:
            layer, tile, stage_bytes = _with_kernel(layer, kernels, program.longest)
            table.append(file.float_record(layer, tile))
            behind = max(behind, stage_bytes)
        lines.append(_line(layer, len(file.data) - size_before))

    given = replace(program.input, length=usual(program.input.length))
    if program.longest:
        first = _sizes_layer(file, given, program.longest)
        table.insert(0, file.float_record(first))
        lines.insert(0, _line(first, first.arrays["values"].nbytes))

    header = Header(
        scratch=-(-(plan.size + behind) // 4),
        stage=plan.size // 4,
        input=file.places.get(given.name, NONE),
        input_size=int(given.size),
        output=file.places[program.output.name],
        output_size=int(program.output.size),
    )
    if header.scratch > MAX_SCRATCH:
        raise Uncompilable("a model that needs more than 1 GB of scratch")
    weights = file.finished(header, table)
    ops = sum({1 << OPS[line["kernel"]] for line in lines})
    return Packed(weights, Header.read(weights).checksum, header.scratch + SLACK, lines, ops)
