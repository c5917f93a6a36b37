"""Choosing a convolution's kernel, and laying its weights out for it (see runtime/geometry.h)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deploy.native.layer import Layer

MAX_TILE = 64
BLOCK = 16
BITMAP_ROWS, BITMAP_TILE = 32, 8
OVERREAD = 64
INDEX_LIMIT = 0xFFFF  # places in the stage, rows and steps are uint16
# A sparse kernel is chosen below this share of the dense one's work. Long tiles fill its
# vectors from one load; short ones need a load for every weight.
SPARSE_BELOW_LONG, SPARSE_BELOW_SHORT, LONG_TILE = 0.6, 1 / 3, 16
INTEGER_TILE = 8  # shorter tiles are bound by those loads, and gain nothing from integers
# The bitmap kernel takes as long at any density. Per tile, the density from which it is the quicker.
BITMAP_FROM = {1: 0.05, 2: 0.05, 4: 0.06, 8: 0.08, 16: 0.35, 32: 0.45, 64: 0.5}
PAIR_LIMIT = 128  # two weights of one sign, times 255, must fit in 16 bits


@dataclass(frozen=True)
class Kernel:
    op: str  # "dense", "sparse", "integer" or "bitmap"
    tile: int
    stage: int  # floats
    arrays: dict[str, np.ndarray]  # by their field of lb_layer
    multiply_adds: int  # for one beat, with those on the zeros that pad slices, blocks and tiles


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _lines(layer: Layer, tile: int) -> tuple[int, int]:
    """lb_phases and lb_pitch."""
    reach = (layer.window.taps - 1) * layer.window.dilation
    return min(layer.window.stride, reach + 1), tile + reach // layer.window.stride


def _stage_size(layer: Layer, tile: int) -> int:
    phases, pitch = _lines(layer, tile)
    return layer.input.channels * phases * pitch


def _kernel(op: str, layer: Layer, tile: int, arrays: dict[str, np.ndarray]) -> Kernel:
    stage = _stage_size(layer, tile)
    if op == "integer":
        stage = _round_up(stage + layer.input.size + OVERREAD, 4) // 4
    work = arrays["values"].size * _round_up(layer.output.length, tile)
    return Kernel(op, tile, stage, arrays, work)


def _dense(layer: Layer, weights: np.ndarray, tile: int) -> Kernel:
    padded = np.pad(weights, ((0, -len(weights) % BLOCK), (0, 0), (0, 0)))
    blocks = padded.reshape(-1, BLOCK, *weights.shape[1:])
    return _kernel("dense", layer, tile, {"values": blocks.transpose(0, 3, 2, 1)})


def _entries(layer: Layer, row: np.ndarray, tile: int) -> np.ndarray:
    """(non-zeros, 2): the place in the stage, and the value, of one output channel's weights."""
    channel, tap = np.nonzero(row)
    phases, pitch = _lines(layer, tile)
    shift, phase = np.divmod(tap * layer.window.dilation, layer.window.stride)
    return np.stack([(channel * phases + phase) * pitch + shift, row[channel, tap]], axis=1)


def _paired(entries: np.ndarray) -> np.ndarray:
    """The entries in pairs that cannot saturate AVX2's multiply-add of bytes.

    The largest goes with the smallest, and zeros are added until every such pair is safe.
    """
    while True:
        entries = entries[np.argsort(entries[:, 1], kind="stable")]
        half = len(entries) // 2
        pairs = np.stack([entries[:half], entries[::-1][:half]], axis=1)
        if len(entries) % 2 == 0 and np.all(np.abs(pairs[:, :, 1].sum(axis=1)) <= PAIR_LIMIT):
            return pairs.reshape(-1, 2)
        entries = np.vstack([entries, (0, 0)])


def _sliced(op: str, layer: Layer, weights: np.ndarray, tile: int) -> Kernel:
    rows = [_entries(layer, row, tile) for row in weights]
    height, depth = min(8, MAX_TILE // tile), 1
    if op == "integer":
        rows, height, depth = [_paired(row) for row in rows], 2 if tile < 32 else 1, 4
    order = sorted(range(len(rows)), key=lambda channel: -len(rows[channel]))
    steps, slices = [], []
    for first in range(0, len(order), height):
        members = [rows[channel] for channel in order[first : first + height]]
        padded = np.zeros((height, _round_up(len(members[0]), depth), 2))
        for line, member in zip(padded, members, strict=False):
            line[: len(member)] = member
        steps.append(padded.shape[1] // depth)
        slices.append(padded.reshape(height, steps[-1], depth, 2).swapaxes(0, 1).reshape(-1, 2))
    index, values = np.concatenate(slices).T
    arrays = {"rows": np.array(order, "<u2"), "steps": np.array(steps, "<u2")}
    arrays |= {"index": index.astype("<u2"), "values": values.astype(weights.dtype)}
    return _kernel(op, layer, tile, arrays)


def _meetings(layer: Layer) -> int:
    """Of all pairs of a tap and an output, those where the tap meets the input and not padding."""
    window = layer.window
    taps, outputs = np.ogrid[: window.taps, : layer.output.length]
    places = outputs * window.stride + taps * window.dilation - window.padding
    return int(np.count_nonzero((places >= 0) & (places < layer.input.length)))


def _bitmap(layer: Layer, weights: np.ndarray) -> Kernel:
    rows, channels, taps = weights.shape
    padded = np.pad(weights, ((0, -rows % BITMAP_ROWS), (0, -channels % 4), (0, 0)))
    groups = padded.shape[1] // 4
    ordered = padded.reshape(-1, BITMAP_ROWS, groups, 4, taps).transpose(0, 4, 2, 1, 3).ravel()
    arrays = {
        "index": np.packbits(ordered != 0, bitorder="little"),
        "values": ordered[ordered != 0],
    }
    work = padded[:, :, 0].size * _meetings(layer)
    return Kernel("bitmap", BITMAP_TILE, 2 * groups * layer.input.length, arrays, work)


def _suits_bitmap(layer: Layer, weights: np.ndarray, tile: int) -> bool:
    grid = layer.input.grid
    if weights.dtype != np.int8 or grid is None or weights[0].size > INDEX_LIMIT:
        return False  # the last, because 32-bit sums could overflow
    # It skips the padding, which is only right if the padding's byte is 0.
    skips = _meetings(layer) < layer.window.taps * layer.output.length
    places = (
        _round_up(len(weights), BITMAP_ROWS) * _round_up(weights.shape[1], 4) * layer.window.taps
    )
    return not (skips and grid.zero) and bool(
        np.count_nonzero(weights) >= BITMAP_FROM[tile] * places
    )


def choose_kernel(layer: Layer, weights: np.ndarray, kernels: str) -> Kernel:
    """`kernels` is the best set that the CPU to be run on has."""
    tile = min(MAX_TILE, 1 << (layer.output.length - 1).bit_length())
    if kernels == "avx512-vbmi2" and _suits_bitmap(layer, weights, tile):
        return _bitmap(layer, weights)
    while tile > 1 and _stage_size(layer, tile) > INDEX_LIMIT:
        tile //= 2
    dense_work = _round_up(len(weights), BLOCK) * weights[0].size
    below = SPARSE_BELOW_LONG if tile >= LONG_TILE else SPARSE_BELOW_SHORT
    indexable = max(_stage_size(layer, tile), len(weights)) <= INDEX_LIMIT
    if not indexable or np.count_nonzero(weights) >= below * dense_work:
        return _dense(layer, weights, tile)
    integer = weights.dtype == np.int8 and layer.input.grid and tile >= INTEGER_TILE
    return _sliced("integer" if integer else "sparse", layer, weights, tile)
