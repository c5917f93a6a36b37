"""A float convolution's weights, laid out for each kernel (see runtime/float/geometry.h)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leanbeat.deploy.native.layer import Layer
from leanbeat.deploy.native.sizes import Size, largest, usual

MAX_TILE = 64
BLOCK, ROWS = 16, 4
OVERREAD = 64
INDEX_LIMIT = 0xFFFF - 2 * MAX_TILE  # places in the stage, rows and steps are uint16
_ANY_SPAN = 256  # where the length is free


class Machine(NamedTuple):
    width: int  # floats in a vector
    positions: int  # of a kernel along channels
    stage_bytes: int  # that are worth filling at once


class Work(NamedTuple):
    """For one beat. A kernel's time is about a weighted sum of these."""

    products: int  # multiply-adds, with those on the zeros that pad slices, blocks and tiles
    fetches: int  # of a weight
    loops: int  # over a slice's or a block's weights
    inputs: int
    outputs: int


@dataclass(frozen=True)
class Kernel:
    op: str
    tile: int
    span: int
    stage_bytes: int
    arrays: dict[str, np.ndarray]  # by their field of lb_layer
    work: Work

    @property
    def bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def padded(array: np.ndarray, *multiples: int) -> np.ndarray:
    extra = [(0, -side % multiple) for side, multiple in zip(array.shape, multiples, strict=False)]
    return np.pad(array, extra + [(0, 0)] * (array.ndim - len(extra)))


class Layouts:
    """Each public method gives the layer as one kernel, or None if that cannot take it."""

    def __init__(self, layer: Layer, machine: Machine, longest: int) -> None:
        assert layer.weights is not None
        self.layer, self.machine, self.weights = layer, machine, layer.weights
        self.rows, self.channels, self.taps = self.weights.shape
        self.length, self.out_length = usual(layer.input.length), usual(layer.output.length)
        self._longest = largest(layer.output.length, longest)
        self._window, self._free = layer.window, isinstance(layer.output.length, Size)
        self._reach = (self.taps - 1) * self._window.dilation
        self._phases = min(self._window.stride, self._reach + 1)
        self._tile = min(MAX_TILE, 1 << (self.out_length - 1).bit_length())

    def _pitch(self, span: int) -> int:
        return span + self._reach // self._window.stride

    def _span(self, tile: int, most: int) -> int:
        """All the outputs if their stage has at most `most` floats; else whole tiles, or 0."""
        fitting = most // (self.channels * self._phases) - self._pitch(0)
        wanted = _ANY_SPAN if self._free else self.out_length
        return wanted if fitting >= wanted else max(0, fitting // tile * tile)

    def _spanned(self, tile: int, indexed: bool) -> tuple[int, int] | None:
        """The tile, which is shorter if indices could not reach its stage, and the span."""
        while indexed and not self._span(tile, INDEX_LIMIT):
            if (tile := tile // 2) == 0:
                return None
        most = min(self.machine.stage_bytes // 4, INDEX_LIMIT)
        return tile, self._span(tile, most) or min(tile, self._longest)

    def _work(self, products: int, fetches: int, loops: int) -> Work:
        return Work(
            products, fetches, loops, self.channels * self.length, self.rows * self.out_length
        )

    def _staged(
        self, op: str, tile: int, span: int, arrays: dict[str, np.ndarray], work: Work
    ) -> Kernel:
        stage = self.channels * self._phases * self._pitch(span) + -span % tile
        return Kernel(op, tile, span, 4 * stage, arrays, work)

    def _meets_input(self, count: int) -> np.ndarray:
        """(groups of `count` outputs, taps): whether the tap may meet more than padding."""
        first = np.arange(0, self.out_length, count)[:, None]
        last = np.minimum(first + count, self.out_length) - 1
        taps = np.arange(self.taps) * self._window.dilation - self._window.padding
        stride = self._window.stride
        return (last * stride + taps >= 0) & (first * stride + taps < self.length)

    def _dense(self, op: str, height: int) -> Kernel:
        values = padded(self.weights, height).reshape(-1, height, self.channels, self.taps)
        along_time = height == ROWS
        tile = 16 if along_time else min(self._tile, 8)
        found = self._spanned(tile, indexed=False)
        assert found is not None
        if along_time:
            vectors = -(-self.out_length // self.machine.width)
            passes = -(-vectors // 2)
            products, fetches = values.size * vectors * self.machine.width, values.size * passes
        else:
            positions = min(tile, self.machine.positions)
            live = self._meets_input(positions)
            passes, fetches = len(live), values.size // self.taps * int(live.sum())
            products = fetches * positions
        work = self._work(products, fetches, passes * len(values))
        return self._staged(op, *found, {"values": values.transpose(0, 3, 2, 1)}, work)

    def dense(self) -> Kernel:
        return self._dense("dense", BLOCK)

    def lines(self) -> Kernel:
        return self._dense("lines", ROWS)

    def _places(self, channel: np.ndarray, tap: np.ndarray, span: int) -> np.ndarray:
        shift, phase = np.divmod(tap * self._window.dilation, self._window.stride)
        return ((channel * self._phases + phase) * self._pitch(span) + shift).astype("<u2")

    def blocks(self) -> Kernel | None:
        found = self._spanned(min(self._tile, 8), indexed=True)
        filled = np.logical_or.reduceat(self.weights != 0, np.arange(0, self.rows, BLOCK))
        if found is None or filled.all():
            return None
        blocks = padded(self.weights, BLOCK).reshape(-1, BLOCK, self.channels, self.taps)
        arrays = {"steps": filled.sum(axis=(1, 2)).astype("<u2")}
        _, channel, tap = np.nonzero(filled)
        arrays["index"] = self._places(channel, tap, found[1])
        arrays["values"] = blocks.transpose(0, 2, 3, 1)[filled]
        positions = min(found[0], self.machine.positions)
        passes = -(-self.out_length // positions)
        fetches = arrays["values"].size * passes
        work = self._work(fetches * positions, fetches, passes * len(blocks))
        return self._staged("blocks", *found, arrays, work)

    def _by_row(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's count of non-zeros, then their columns and values, with zeros behind them."""
        flat = self.weights.reshape(self.rows, -1)
        row, column = np.nonzero(flat)
        counts = np.bincount(row, minlength=self.rows)
        columns = np.zeros((self.rows, counts.max() + 1), np.int32)
        kept = np.arange(columns.shape[1]) < counts[:, None]
        columns[kept] = column
        return counts, columns, np.take_along_axis(flat, columns, axis=1) * kept

    def sparse(self) -> Kernel | None:
        found = self._spanned(self._tile, indexed=True)
        if found is None or self.rows > INDEX_LIMIT:
            return None
        (tile, span), (counts, columns, values) = found, self._by_row()
        height, order = min(8, MAX_TILE // tile), np.argsort(-counts, kind="stable")
        steps = counts[order][::height]
        used = np.arange(values.shape[1]) < steps[:, None]

        def in_steps(array: np.ndarray) -> np.ndarray:
            return padded(array[order], height).reshape(len(steps), height, -1).swapaxes(1, 2)[used]

        places = self._places(*np.divmod(columns, self.taps), span)
        arrays = {"rows": order.astype("<u2"), "steps": steps.astype("<u2")}
        arrays |= {"index": in_steps(places), "values": in_steps(values)}
        passes = -(-self.out_length // tile)
        fetches = arrays["values"].size * passes
        work = self._work(fetches * tile, fetches, passes * len(steps))
        return self._staged("sparse", tile, span, arrays, work)
