"""A convolution's weights, laid out for each kernel (see runtime/geometry.h and lookup.h)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from leanbeat.deploy.native.layer import Layer
from leanbeat.deploy.native.sizes import Size, largest, usual

MAX_TILE = 64
BLOCK, ROWS, GROUP, WINDOW = 16, 4, 8, 16
TABLE, LOOKUP_TILE = 128, 8
OVERREAD = 64
INDEX_LIMIT = 0xFFFF - 2 * MAX_TILE  # places in the stage, rows and steps are uint16
PAIR_LIMIT = 128  # two weights of one sign, times 255, must fit in 16 bits
ROUNDING = ("integer", "lookup", "shuffle", "quads", "quad_lines")  # their inputs are bytes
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
    owed: np.ndarray | int = 0  # to each row's sum

    @property
    def bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _padded(array: np.ndarray, *multiples: int) -> np.ndarray:
    extra = [(0, -side % multiple) for side, multiple in zip(array.shape, multiples, strict=False)]
    return np.pad(array, extra + [(0, 0)] * (array.ndim - len(extra)))


def _both_lowest(pairs: np.ndarray) -> bool:
    """Whether a pair along the last axis is twice -128, whose products overflow 16 bits."""
    return bool(((pairs[..., ::2] == -128) & (pairs[..., 1::2] == -128)).any())


def _to_negate(values: np.ndarray) -> np.ndarray:
    """One of each pair that could saturate AVX2's multiply-add of bytes; never a -128."""
    first, second = values[:, ::2], values[:, 1::2]
    unsafe = np.abs(first.astype(np.int16) + second) > PAIR_LIMIT
    both = unsafe & (second == -128), unsafe & (second != -128)
    return np.stack(both, axis=2).reshape(values.shape)


class Layouts:
    """Each public method gives the layer as one kernel, or None if that cannot take it."""

    def __init__(self, layer: Layer, machine: Machine, longest: int) -> None:
        assert layer.weights is not None
        self.layer, self.machine, self.weights = layer, machine, layer.weights
        self.rows, self.channels, self.taps = self.weights.shape
        self.length, self.out_length = usual(layer.input.length), usual(layer.output.length)
        self._most = largest(layer.input.length, longest), largest(layer.output.length, longest)
        self._window, self._free = layer.window, isinstance(layer.output.length, Size)
        self._reach = (self.taps - 1) * self._window.dilation
        self._phases = min(self._window.stride, self._reach + 1)
        self._tile = min(MAX_TILE, 1 << (self.out_length - 1).bit_length())
        self._rounds = self.weights.dtype == np.int8 and layer.input.grid is not None

    def _pitch(self, span: int) -> int:
        return span + self._reach // self._window.stride

    def _span(self, tile: int, channels: int, most: int) -> int:
        """All the outputs if their stage has at most `most` elements; else whole tiles, or 0."""
        fitting = most // (channels * self._phases) - self._pitch(0)
        wanted = _ANY_SPAN if self._free else self.out_length
        return wanted if fitting >= wanted else max(0, fitting // tile * tile)

    def _spanned(
        self, tile: int, channels: int, size: int, indexed: bool
    ) -> tuple[int, int] | None:
        """The tile, which is shorter if indices could not reach its stage, and the span."""
        while indexed and not self._span(tile, channels, INDEX_LIMIT):
            if (tile := tile // 2) == 0:
                return None
        most = min(self.machine.stage_bytes // size, INDEX_LIMIT)
        return tile, self._span(tile, channels, most) or min(tile, self._most[1])

    def _work(self, products: int, fetches: int, loops: int) -> Work:
        return Work(
            products, fetches, loops, self.channels * self.length, self.rows * self.out_length
        )

    def _stage_size(self, channels: int, tile: int, span: int) -> int:
        return channels * self._phases * self._pitch(span) + -span % tile

    def _staged(
        self, op: str, tile: int, span: int, arrays: dict[str, np.ndarray], work: Work
    ) -> Kernel:
        channels = -(-self.channels // 4) if "quad" in op else self.channels
        stage = self._stage_size(channels, tile, span)
        if op == "integer":
            stage = 2 * stage + channels * self._most[0] + OVERREAD
        else:
            stage = 4 * stage + (8 * channels * self._most[0] + 4 * tile if "quad" in op else 0)
        return Kernel(op, tile, span, stage, arrays, work)

    def _meets_input(self, count: int) -> np.ndarray:
        """(groups of `count` outputs, taps): whether the tap may meet more than padding."""
        first = np.arange(0, self.out_length, count)[:, None]
        last = np.minimum(first + count, self.out_length) - 1
        taps = np.arange(self.taps) * self._window.dilation - self._window.padding
        stride = self._window.stride
        return (last * stride + taps >= 0) & (first * stride + taps < self.length)

    @property
    def _pads_with_zeros(self) -> bool:
        return self.layer.input.grid is not None and self.layer.input.grid.zero == 0

    def _dense(self, op: str, height: int, depth: int) -> Kernel | None:
        if depth > 1 and not self._rounds:
            return None
        padded = _padded(self.weights, height, depth)
        if depth > 1 and padded.min() == -128 and _both_lowest(padded.swapaxes(1, 2)):
            return None
        values = padded.reshape(-1, height, padded.shape[1] // depth, depth, self.taps)
        along_time = height == ROWS
        tile = 16 if along_time else min(self._tile, 8)
        found = self._spanned(tile, values.shape[2], 4, indexed=False)
        assert found is not None
        if along_time:
            vectors = -(-self.out_length // self.machine.width)
            passes = -(-vectors // 2)
            products, fetches = padded.size * vectors * self.machine.width, padded.size * passes
        else:
            positions = min(tile, self.machine.positions)
            live = self._meets_input(positions) | (depth > 1 and not self._pads_with_zeros)
            passes, fetches = len(live), padded.size // self.taps * int(live.sum())
            products = fetches * positions
        work = self._work(products, fetches, passes * len(values))
        return self._staged(op, *found, {"values": values.transpose(0, 4, 2, 1, 3)}, work)

    def dense(self) -> Kernel | None:
        return self._dense("dense", BLOCK, 1)

    def quads(self) -> Kernel | None:
        return self._dense("quads", BLOCK, 4)

    def lines(self) -> Kernel | None:
        return self._dense("lines", ROWS, 1)

    def quad_lines(self) -> Kernel | None:
        return self._dense("quad_lines", ROWS, 4)

    def _places(self, channel: np.ndarray, tap: np.ndarray, span: int) -> np.ndarray:
        shift, phase = np.divmod(tap * self._window.dilation, self._window.stride)
        return ((channel * self._phases + phase) * self._pitch(span) + shift).astype("<u2")

    def blocks(self) -> Kernel | None:
        found = self._spanned(min(self._tile, 8), self.channels, 4, indexed=True)
        filled = np.logical_or.reduceat(self.weights != 0, np.arange(0, self.rows, BLOCK))
        if found is None or filled.all():
            return None
        blocks = _padded(self.weights, BLOCK).reshape(-1, BLOCK, self.channels, self.taps)
        arrays = {"steps": filled.sum(axis=(1, 2)).astype("<u2")}
        _, channel, tap = np.nonzero(filled)
        arrays["index"] = self._places(channel, tap, found[1])
        arrays["values"] = blocks.transpose(0, 2, 3, 1)[filled]
        positions = min(found[0], self.machine.positions)
        passes = -(-self.out_length // positions)
        fetches = arrays["values"].size * passes
        work = self._work(fetches * positions, fetches, passes * len(blocks))
        return self._staged("blocks", *found, arrays, work)

    @cached_property
    def _by_row(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's count of non-zeros, then their columns and values, with zeros behind them."""
        flat = self.weights.reshape(self.rows, -1)
        row, column = np.nonzero(flat)
        counts = np.bincount(row, minlength=self.rows)
        columns = np.zeros((self.rows, round_up(counts.max() + 1, 4)), np.int32)
        kept = np.arange(columns.shape[1]) < counts[:, None]
        columns[kept] = column
        return counts, columns, np.take_along_axis(flat, columns, axis=1) * kept

    def _sliced(self, op: str, tile: int, span: int) -> Kernel | None:
        counts, columns, values = self._by_row
        places, negated = self._places(*np.divmod(columns, self.taps), span), 0
        height, depth = min(8, MAX_TILE // tile), 1
        if op == "integer":
            if _both_lowest(values):
                return None
            height, depth, chosen = 2 if tile < 32 else 1, 4, _to_negate(values)
            negated = (values * chosen).sum(axis=1)
            places[chosen] += self._stage_size(self.channels, tile, span)
            values = np.where(chosen, -values, values)
        order = np.argsort(-counts, kind="stable")
        steps = -(-counts[order][::height] // depth)
        used = np.arange(values.shape[1] // depth) < steps[:, None]

        def in_steps(array: np.ndarray) -> np.ndarray:
            slices = _padded(array[order], height).reshape(len(steps), height, used.shape[1], depth)
            return slices.swapaxes(1, 2)[used]

        arrays = {"rows": order.astype("<u2"), "steps": steps.astype("<u2")}
        arrays |= {"index": in_steps(places), "values": in_steps(values)}
        passes = -(-self.out_length // tile)
        fetches = arrays["values"].size * passes
        work = self._work(fetches * tile, fetches, passes * len(steps))
        return replace(self._staged(op, tile, span, arrays, work), owed=255 * negated)

    def sparse(self) -> Kernel | None:
        found = self._spanned(self._tile, self.channels, 4, indexed=True)
        return self._sliced("sparse", *found) if found and self.rows <= INDEX_LIMIT else None

    def integer(self) -> Kernel | None:
        found = self._spanned(self._tile, 2 * self.channels, 1, indexed=True)
        able = found and found[0] >= 8 and self._rounds and self.rows <= INDEX_LIMIT
        return self._sliced("integer", *found) if found and able else None

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows from the fullest on, and their weights as (whole blocks, taps, channels)."""
        order = np.argsort(-np.count_nonzero(self.weights, axis=(1, 2)), kind="stable")
        return order.astype("<u2"), _padded(self.weights[order].swapaxes(1, 2), BLOCK)

    @property
    def _short(self) -> bool:
        """Those kernels transpose their input and output, which does not pay on long layers."""
        able = self._rounds and max(self.rows, self.channels) <= INDEX_LIMIT and not self._free
        return able and self.out_length <= 2 * LOOKUP_TILE

    def _looked_up(self, op: str, arrays: dict[str, np.ndarray], work: Work) -> Kernel:
        covered = (self.out_length - 1) * self._window.stride + self._reach + 1
        positions = max(covered, self._window.padding + self._most[0]) + self._most[0]
        sums = 4 * round_up(self.rows, BLOCK) * min(LOOKUP_TILE, self.out_length)
        stage = sums + positions * self.channels + TABLE
        return Kernel(op, LOOKUP_TILE, LOOKUP_TILE, stage, {"rows": self._sorted[0]} | arrays, work)

    def lookup(self) -> Kernel | None:
        if not self._short or self._window.dilation != 1:
            return None
        matrix = _padded(self._sorted[1].reshape(round_up(self.rows, BLOCK), -1), 1, TABLE)
        # (tables, slices, rows, columns), and then each row with its non-zeros first
        cells = matrix.reshape(len(matrix) // BLOCK, BLOCK, -1, TABLE).transpose(2, 0, 1, 3)
        index = np.argsort(cells == 0, axis=3, kind="stable")
        steps = -(-np.count_nonzero(cells, axis=3) // 4)
        used = np.arange(TABLE // 4)[:, None] < steps[:, :, None, :]

        def in_steps(array: np.ndarray) -> np.ndarray:
            return array.reshape(*steps.shape, -1, 4).swapaxes(2, 3)[used]

        arrays = {"steps": steps.astype(np.uint8), "index": in_steps(index.astype(np.uint8))}
        arrays["values"] = in_steps(np.take_along_axis(cells, index, axis=3))
        firsts = self._window.stride * np.arange(self.out_length) - self._window.padding
        starts = TABLE * np.arange(len(steps))[:, None] + self.channels * firsts
        run = (starts > -TABLE) & (starts < self.channels * self.length) | (
            not self._pads_with_zeros
        )
        slots, passes = (
            steps.max(axis=2).sum(axis=1) * BLOCK * 4,
            -(-self.out_length // LOOKUP_TILE),
        )
        products = int(slots @ run.sum(axis=1).clip(1))
        work = self._work(products, int(slots.sum()) * passes, steps.size // BLOCK * passes)
        return self._looked_up("lookup", arrays, work)

    def shuffle(self) -> Kernel | None:
        if not self._short:
            return None
        lines = self._sorted[1].swapaxes(0, 1).reshape(-1, self.channels)  # by tap, group and row
        line, channel = np.nonzero(lines)
        ends = np.cumsum(np.bincount(line, minlength=len(lines)))
        at = np.append(0, ends[:-1]).reshape(-1, GROUP)  # of each line's next weight
        ends, none = ends.reshape(at.shape), 2 * INDEX_LIMIT
        weight, channel = np.append(lines[line, channel], np.int8(0)), np.append(channel, none)
        window, counts = np.zeros((2, len(at)), int)
        steps: list[tuple[np.ndarray, ...]] = []
        while (busy := (at < ends).any(axis=1)).any() or len(steps) % 2 or not steps:
            both = at[:, :, None] + np.arange(2)
            both = np.where(both < ends[:, :, None], both, -1)
            advance = np.minimum(channel[both].min(axis=(1, 2)) - window, 255) * busy
            window, counts = window + advance, counts + busy
            places = channel[both] - window[:, None, None]
            taken = places < WINDOW
            at = at + taken.sum(axis=2)
            steps.append(
                (advance.astype(np.uint8), weight[both] * taken, (places * taken).astype(np.uint8))
            )
        pairs = -(-counts // 2)
        used = np.arange(len(steps) // 2) < pairs[:, None]
        # Each as (pairs, 2 steps, slots).
        advances, weights, places = (
            np.stack(own, axis=1).reshape(*used.shape, 2, -1)[used]
            for own in zip(*steps, strict=True)
        )
        nibbles = (places[:, 0] | places[:, 1] << 4).view(np.int8)
        values = np.hstack([weights.swapaxes(1, 2).reshape(-1, 4 * GROUP), nibbles])
        slots, passes = (
            4 * GROUP * pairs.reshape(self.taps, -1).sum(axis=1),
            -(-self.out_length // LOOKUP_TILE),
        )
        run = self._meets_input(1) | (not self._pads_with_zeros)
        work = self._work(
            int(slots @ run.sum(axis=0).clip(1)), int(slots.sum()) * passes, len(pairs) * passes
        )
        return self._looked_up(
            "shuffle", {"steps": pairs.astype("<u2"), "index": advances, "values": values}, work
        )
