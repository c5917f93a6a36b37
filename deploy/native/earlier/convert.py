"""A weights file of formats 1 to 3, as one of today's format.

Their tensors were all float32, and five of their kernels rounded their own input to bytes. Each
such layer becomes a quantisation, an integer convolution that gives floats, and a map for any
residual or function. The other layers stay as they are.
"""

from __future__ import annotations

import struct
import zlib
from dataclasses import dataclass, replace

import numpy as np

from leanbeat.base.compiling import EngineError
from leanbeat.deploy.native.earlier.layouts import DECODERS
from leanbeat.deploy.native.floats.layouts import OVERREAD, round_up
from leanbeat.deploy.native.integer import layers
from leanbeat.deploy.native.layer import UNBOUNDED, Grid, IntLayer, Layer, Tensor, Window
from leanbeat.deploy.native.packing import records
from leanbeat.deploy.native.packing.pack import MAX_SCRATCH, OF_TWO, OPS, File
from leanbeat.deploy.native.packing.records import IN_FILE, NONE, SIZED, FloatRecord, Header
from leanbeat.deploy.native.sizes import Dim, Size, any_length, largest, least, most

_SHORT_RECORD = 100  # bytes, in formats 1 and 2, whose layers end before `span`
_MOVE_WORDS, _MOVE_PLACES = 23, [5, 11, 17]  # of lb_move
_HOSTS = "avx2"  # any set with vectors has the same layouts


@dataclass(frozen=True)
class Converted:
    weights: bytes
    firsts: list[int]  # for each of the earlier file's layers, the first that it has become


def _records(file: bytes, header: Header) -> list[FloatRecord]:
    size = records.SIZE if header.format == 3 else _SHORT_RECORD
    if records.HEADER_SIZE + size * header.layers > len(file):
        raise ValueError("the layers are cut short")
    starts = range(records.HEADER_SIZE, records.HEADER_SIZE + size * header.layers, size)
    found = [FloatRecord.read(file[at : at + size].ljust(records.SIZE, b"\0")) for at in starts]
    return found if header.format == 3 else [old._replace(span=old.tile) for old in found]


def _sizes(file: bytes, first: FloatRecord) -> dict[int, Dim]:
    """The results of a layer of sizes, by the numbers that stand for them."""
    known: dict[int, Dim] = {SIZED: any_length(first.length)}
    sums = np.frombuffer(file, "<i4", 3 * first.taps, first.values).reshape(-1, 3)
    for function, *operands in sums.tolist():
        a, b = (known.get(operand, operand) for operand in operands)
        known[SIZED + len(known)] = {
            "add": lambda a, b: a + b,
            "subtract": lambda a, b: a - b,
            "multiply": lambda a, b: a * b,
            "divide": lambda a, b: a // b,
            "max": most,
            "min": least,
        }[OF_TWO[function]](a, b)
    return known


class _Converter:
    def __init__(self, file: bytes, header: Header) -> None:
        self.file, self.header, self.olds = file, header, _records(file, header)
        free = bool(self.olds) and self.olds[0].op == OPS["sizes"]
        self.sizes = _sizes(file, self.olds[0]) if free else {}
        self.longest = self.olds[0].out_length if free else 0
        self.new = File(sum(map(self._count, self.olds)), alignment=64)
        for number, size in self.sizes.items():
            if isinstance(size, Size):
                self.new.results.setdefault(size, number - SIZED)
        self.moved_by = self.new.store(np.frombuffer(file, np.uint8))
        self.end = header.stage  # of the tensors, in words

    @staticmethod
    def _count(old: FloatRecord) -> int:
        if old.op not in DECODERS:
            return 1
        return 3 if old.residual != NONE or old.function else 2

    def _kept(self, old: FloatRecord) -> bytes:
        if old.op == OPS["moves"]:
            at = self.moved_by + old.values - self.new.data_from
            words = np.frombuffer(self.file, "<u4", _MOVE_WORDS * old.taps, old.values)
            moves = words.reshape(-1, _MOVE_WORDS).copy()
            places = moves[:, _MOVE_PLACES]
            moves[:, _MOVE_PLACES] = np.where(
                places >= IN_FILE, places + self.moved_by // 4, places
            )
            self.new.data[at : at + moves.nbytes] = moves.tobytes()
        offsets = {name: getattr(old, name) for name in records.FLOAT_ARRAYS}
        moved = {name: at + self.moved_by for name, at in offsets.items() if at != NONE}
        return old._replace(**moved).pack()

    def _integer_layers(self, old: FloatRecord) -> tuple[IntLayer, IntLayer]:
        if old.out_channels * old.taps * old.channels > MAX_SCRATCH:
            raise ValueError("too many weights")
        weights, extra = DECODERS[old.op](self.file, old)
        grid = Grid(1 / old.per_unit, old.zero - 128)
        line = np.repeat([[1.0], [0.0]], old.out_channels, axis=1)
        if old.affine != NONE:
            line = (
                np.frombuffer(self.file, "<f4", line.size, old.affine).reshape(2, -1).astype(float)
            )
        # Its affine took sums of bytes, and today's takes those of the real inputs.
        offset = old.zero * weights.sum(axis=(1, 2), dtype=np.int64) + extra
        line = np.array([line[0] / grid.scale, line[1] + line[0] * offset])
        x = Tensor("input", old.channels, self.sizes.get(old.length, old.length))
        out = Tensor("output", old.out_channels, self.sizes.get(old.out_length, old.out_length))
        window = Window(old.taps, old.stride, old.dilation, old.padding)
        conv = Layer("", "conv", x, out, window, weights.swapaxes(1, 2), line, (old.low, old.high))
        rounded = replace(x, name="rounded", grid=grid, int8=True)
        return (
            layers.quantise("", x, rounded, UNBOUNDED, None),
            layers.convolution(conv, rounded, out, _HOSTS, self.longest),
        )

    def _rounding(self, old: FloatRecord) -> list[bytes]:
        """What it needs besides lies behind the earlier file's tensors."""
        quantise, conv = self._integer_layers(old)
        rounded = round_up(self.header.stage, 16)
        stage = rounded + round_up(largest(conv.input.size, self.longest), 64) // 4
        sums = stage + round_up(conv.stage_bytes, 64) // 4
        self.end = max(self.end, sums + largest(conv.output.size, self.longest))
        ends = self._count(old) == 2
        self.new.places = {"input": old.input, "rounded": rounded}
        self.new.places["output"] = old.output if ends else sums
        made = [self.new.int_record(quantise, 0), self.new.int_record(conv, stage)]
        if ends:
            return made
        rest = old._replace(op=OPS["map"], input=sums, affine=NONE)
        return [*made, rest._replace(channels=old.out_channels, length=old.out_length).pack()]

    def converted(self) -> Converted:
        table: list[bytes] = []
        firsts = []
        for old in self.olds:
            firsts.append(len(table))
            table += self._rounding(old) if old.op in DECODERS else [self._kept(old)]
        stage = round_up(self.end, 16)
        scratch = stage + max(self.header.scratch - self.header.stage, OVERREAD // 4)
        header = self.header._replace(stage=stage, scratch=scratch)
        return Converted(self.new.finished(header, table), firsts)


def convert(file: bytes) -> Converted:
    """The engine must still check the result."""
    try:
        header = Header.read(file)
        if header.size != len(file) or header.checksum != zlib.crc32(file[records.CHECKED_FROM :]):
            raise ValueError("the checksum differs")
        with np.errstate(all="ignore"):
            return _Converter(file, header).converted()
    except (ValueError, LookupError, ArithmeticError, struct.error, layers.OutOfRange) as error:
        raise EngineError(
            "the weights are damaged or cut short: copy or export the bundle again"
        ) from error
