"""The layout of sparse int8 convolutions whose vectors run along time (see lines.h)."""

from __future__ import annotations

import numpy as np

from leanbeat.deploy.native.integer.kernel import PAIR_LIMIT, Convolution, Kernel

TILE = 64  # LB_LINE_TILE
_MOST_STAGED = 0xFFFF  # places in the lines, and counts of steps, are uint16
_USUAL_STAGED = 32 << 10  # bytes, which stay in the first cache
_ANY_SPAN = 2 * TILE  # where the length is free


def _span(conv: Convolution, lines: int, halo: int) -> int:
    """All the outputs, or whole tiles of them; 0 if not even one can be indexed."""
    wanted = _ANY_SPAN if conv.free else conv.out_length
    for most in (_USUAL_STAGED, _MOST_STAGED):
        fitting = most // lines - halo
        if fitting >= min(wanted, TILE):
            return wanted if fitting >= wanted else fitting // TILE * TILE
    return 0


def _in_steps(conv: Convolution, pitch: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's count of steps, and then all their weights and places, as pairs."""
    rows, _, channels = conv.weights.shape
    found = np.array(np.nonzero(conv.weights))
    weights = conv.weights[tuple(found)]
    lowest = weights == -128  # which has no negative, and so is taken in two halves
    weights = np.repeat(np.where(lowest, weights // 2, weights), 1 + lowest)
    row, tap, channel = np.repeat(found, 1 + lowest, axis=1)
    shift, phase = np.divmod(tap * conv.window.dilation, conv.window.stride)
    counts = np.bincount(row, minlength=rows)
    steps = -(-counts // 4)
    gaps = 4 * steps - counts
    slots = np.zeros((2, 4 * steps.sum()), np.int64)
    at = np.arange(len(row)) + (np.cumsum(gaps) - gaps)[row]
    slots[:, at] = weights, (phase * channels + channel) * pitch + shift
    return steps, slots[0].reshape(-1, 2), slots[1].reshape(-1, 2)


def lines(conv: Convolution) -> Kernel | None:
    rows, taps, channels = conv.weights.shape
    stride, reach = conv.window.stride, (taps - 1) * conv.window.dilation
    count, halo = min(stride, reach + 1) * channels, reach // stride
    if conv.to_float or not (span := _span(conv, 2 * count, halo)):
        return None
    steps, weights, places = _in_steps(conv, span + halo)
    size, unsafe = count * (span + halo), np.abs(weights.sum(axis=1)) > PAIR_LIMIT
    # w * x is -w * (255 - x) + 255 * w, so the second of such a pair meets the mirror.
    negated = np.bincount(np.repeat(np.arange(rows), 2 * steps), weights[:, 1] * unsafe, rows)
    weights[unsafe, 1] *= -1
    places[unsafe, 1] += size
    return Kernel(
        "int_lines",
        {
            "steps": steps.astype("<u2"),
            "index": places.astype("<u2"),
            "values": weights.astype("i1"),
        },
        stage_bytes=2 * size + 2 * TILE + channels,
        products=weights.size * conv.out_length,
        span=span,
        owed=conv.unsigned_bias + 255 * negated.astype(np.int64),
        overlays=span == conv.out_length and not conv.free,
    )
