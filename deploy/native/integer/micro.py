"""Laying out a convolution's int8 weights for microcontrollers: see runtime/micro/."""

from __future__ import annotations

import numpy as np

from leanbeat.deploy.native.integer.kernel import Convolution, Kernel

OPS = ("rows", "sparse_rows")
SETS = ("portable",)  # plain C, the DSP extension and Helium all run the same layouts

# A sparse weight takes 3 bytes, and 2 to 3 times a dense one's instructions.
_SPARSE_BELOW = 1 / 3
_USUAL_STAGE_BYTES = 2048
# As in loops.h and sparse_rows.h.
_MOST_PATCHES, _PATCH_ROOM, _MOST_POSITIONS, _MOST_STAGED = 4, 6, 8, 1 << 16


def _positions(conv: Convolution, most: int) -> int:
    """Those that it works on at once. With any length, a beat may be longer than planned for."""
    return most if conv.free else min(conv.out_length, most)


def _rows(conv: Convolution) -> Kernel:
    rows = conv.weights.reshape(len(conv.weights), -1)
    values = np.pad(rows, ((0, 0), (0, -rows.shape[1] % 4)))
    positions = _positions(conv, _MOST_PATCHES)
    patches = _PATCH_ROOM if positions > 1 else 1
    stage_bytes = 4 * positions * len(rows) + patches * values.shape[1]
    return Kernel("rows", {"values": values}, stage_bytes, rows.size * conv.out_length)


def _span(conv: Convolution, halo: int, bytes_per_column: int) -> int:
    """The outputs to stage at once. The halo is staged again each time, so it must not dominate."""
    wanted = max(_USUAL_STAGE_BYTES // bytes_per_column - halo, 2 * halo, _MOST_POSITIONS)
    span = wanted - wanted % _MOST_POSITIONS
    # Once the whole input is staged, the output can take its place, which may save more.
    count, _, channels = conv.weights.shape
    saved = 0 if conv.free else min(channels * conv.length, count * conv.out_length)
    return conv.out_length if (conv.out_length - span) * bytes_per_column <= saved else span


def _sparse_rows(conv: Convolution) -> Kernel | None:
    """None if its inputs are too many for 16-bit places."""
    count, taps, channels = conv.weights.shape
    stride, reach = conv.window.stride, (taps - 1) * conv.window.dilation
    phases, halo = min(stride, reach + 1), reach // stride
    span = _span(conv, halo, 2 * channels * phases)
    while channels * phases * (span + halo) >= _MOST_STAGED:
        if not (span := span // 2):
            return None
    tile = span + halo
    rows, tap, channel = np.nonzero(conv.weights)
    column, phase = np.divmod(tap * conv.window.dilation, stride)
    arrays = {
        "steps": np.bincount(rows, minlength=count).astype(np.uint16),
        "index": ((channel * phases + phase) * tile + column).astype(np.uint16),
        "values": conv.weights[rows, tap, channel],
    }
    sums = _positions(conv, _MOST_POSITIONS) * count
    stage_bytes = 4 * ((channels * phases * tile + 1) // 2 + sums)
    products, whole = len(rows) * conv.out_length, span == conv.out_length and not conv.free
    return Kernel("sparse_rows", arrays, stage_bytes, products, tile, span, overlays=whole)


def choose(conv: Convolution, kernels: str) -> Kernel:
    """Sparse where that is both smaller and quicker."""
    is_sparse = np.count_nonzero(conv.weights) < _SPARSE_BELOW * conv.weights.size
    return (_sparse_rows(conv) if is_sparse else None) or _rows(conv)
