"""Reading the weights back out of the int8 layouts of formats 1 to 3.

Each decoder gives (out channels, taps, channels), and what each row's sum had besides the products
of those weights and the input's bytes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from leanbeat.deploy.native.floats.layouts import round_up
from leanbeat.deploy.native.packing.records import FloatRecord

Decoded = tuple[np.ndarray, np.ndarray | int]


def _read(file: bytes, offset: int, dtype: str, count: int) -> np.ndarray:
    return np.frombuffer(file, dtype, count, offset).astype(np.int64)


def _filled(
    file: bytes, old: FloatRecord, row: np.ndarray, column: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """`row` counts in the layer's own order of rows. Zeros may lie anywhere."""
    row, column, values = np.broadcast_arrays(row, column, values)
    order, used = _read(file, old.rows, "<u2", old.out_channels), values != 0
    weights = np.zeros((old.out_channels, old.taps * old.channels), np.int8)
    weights[order[row[used]], column[used]] = values[used]
    return weights.reshape(old.out_channels, old.taps, old.channels)


def _quads(height: int, file: bytes, old: FloatRecord) -> Decoded:
    """values [blocks][taps][channels / 4][height][4]"""
    rows, channels = round_up(old.out_channels, height), round_up(old.channels, 4)
    values = np.frombuffer(file, np.int8, rows * old.taps * channels, old.values)
    by_row = values.reshape(-1, old.taps, channels // 4, height, 4).transpose(0, 3, 1, 2, 4)
    return by_row.reshape(rows, old.taps, channels)[: old.out_channels, :, : old.channels], 0


def _integer(file: bytes, old: FloatRecord) -> Decoded:
    """index, values [steps of all slices][height][4]. An index is a place in a stage laid out as
    for floats, or in a mirror behind that, where a weight met 255 - x with the other sign."""
    height = 2 if old.tile < 32 else 1
    steps = _read(file, old.steps, "<u2", -(-old.out_channels // height))
    count = int(steps.sum()) * height * 4
    index = _read(file, old.index, "<u2", count).reshape(-1, height, 4)
    values = _read(file, old.values, "i1", count).reshape(index.shape)
    row = (
        np.repeat(np.arange(len(steps)), steps)[:, None, None] * height + np.arange(height)[:, None]
    )

    reach = (old.taps - 1) * old.dilation
    phases, pitch = min(old.stride, reach + 1), old.span + reach // old.stride
    mirrored, index = np.divmod(index, old.channels * phases * pitch + -old.span % old.tile)
    line, shift = np.divmod(index, pitch)
    channel, phase = np.divmod(line, phases)
    column = (shift * old.stride + phase) // old.dilation * old.channels + channel
    weights = _filled(file, old, row, column, np.where(mirrored, -values, values))
    negated = _filled(file, old, row, column, values * mirrored)
    return weights, 255 * negated.sum(axis=(1, 2), dtype=np.int64)


def _lookup(file: bytes, old: FloatRecord) -> Decoded:
    """steps [tables of 128 columns][blocks][16]; index, values [the same][steps][rows left][4]"""
    shape = -(-old.taps * old.channels // 128), -(-old.out_channels // 16), 1, 16
    steps = _read(file, old.steps, "u1", int(np.prod(shape))).reshape(shape)
    table, block, _, row = np.nonzero(np.arange(steps.max())[:, None] < steps)
    index = _read(file, old.index, "u1", 4 * len(row)).reshape(-1, 4)
    values = _read(file, old.values, "i1", index.size).reshape(-1, 4)
    return _filled(file, old, (16 * block + row)[:, None], 128 * table[:, None] + index, values), 0


def _shuffle(file: bytes, old: FloatRecord) -> Decoded:
    """steps [taps][groups of 8 rows] counts pairs of steps, and index [pairs][2] moves a window
    along the channels. A pair's values are int8 [8][2][2 steps], then [8][2] places in the window,
    with the first step's in the low four bits."""
    groups = round_up(old.out_channels, 16) // 8
    counts = _read(file, old.steps, "<u2", old.taps * groups)
    pairs = int(counts.sum())
    tap, group = np.divmod(np.repeat(np.arange(len(counts)), counts), groups)
    moved = np.cumsum(np.append(0, _read(file, old.index, "u1", 2 * pairs)))
    before = np.repeat(moved[2 * (np.cumsum(counts) - counts)], counts)
    windows = moved[1:].reshape(-1, 2) - before[:, None]
    stored = _read(file, old.values, "i1", 48 * pairs).reshape(-1, 48)
    places = stored[:, 32:].reshape(-1, 8, 2, 1) >> np.array([0, 4]) & 15
    column = ((tap * old.channels)[:, None] + windows)[:, None, None, :] + places
    row = (8 * group[:, None] + np.arange(8))[:, :, None, None]
    return _filled(file, old, row, column, stored[:, :32].reshape(-1, 8, 2, 2)), 0


DECODERS: dict[int, Callable[[bytes, FloatRecord], Decoded]] = {
    5: _integer,
    6: _lookup,
    8: _shuffle,
    9: partial(_quads, 16),
    11: partial(_quads, 4),
}
