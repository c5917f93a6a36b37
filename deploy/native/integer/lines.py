"""The layout of sparse int8 convolutions whose vectors run along time (see lines.h)."""

from __future__ import annotations

import numpy as np

from leanbeat.deploy.native.integer.kernel import Convolution, Kernel

TILE = 64  # LB_LINE_TILE
_PAIR_LIMIT = 128  # two weights of one sign, times 255, must fit in 16 bits
_MOST_STAGED = 0xFFFF  # places in the lines, and counts of steps, are uint16
_USUAL_STAGED = 24 << 10  # bytes, which stay in the first cache
_ANY_SPAN = 2 * TILE  # where the length is free


def _span(conv: Convolution, lines: int, halo: int) -> int:
    """All the outputs, or whole tiles of them; 0 if not even one can be indexed."""
    wanted = _ANY_SPAN if conv.free else conv.out_length
    for most in (_USUAL_STAGED, _MOST_STAGED):
        fitting = most // lines - halo
        if fitting >= min(wanted, TILE):
            return wanted if fitting >= wanted else fitting // TILE * TILE
    return 0


def _slots(counts: np.ndarray, negatives: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For each slot of each row's steps, which of the sorted non-zeros it holds, or -1.

    A row's weights stand in rising order, with zeros between the signs, and the two ends pair off.
    """
    row = np.repeat(np.arange(len(steps)), 4 * steps)
    slot = np.arange(len(row)) - (4 * (np.cumsum(steps) - steps))[row]
    room, count, negative = 4 * steps[row], counts[row], negatives[row]
    place = np.where(slot % 2, room - 1 - slot // 2, slot // 2)
    own = np.where(place < negative, place, place - (room - count))
    is_zero = (place >= negative) & (own < negative)
    return np.where(is_zero, -1, (np.cumsum(counts) - counts)[row] + own)


def _paired(row: np.ndarray, weights: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The fewest steps for each row in which no pair can overflow, and their slots.

    `weights` are sorted within each row, and end with a zero.
    """
    counts = np.bincount(row, minlength=rows)
    negatives = np.bincount(row[weights[:-1] < 0], minlength=rows)
    low, high = -(-counts // 4), -(-counts // 2)  # with a zero for each weight, all pairs are safe
    while (low < high).any():
        middle = (low + high) // 2
        sums = weights[_slots(counts, negatives, middle)].reshape(-1, 2).sum(axis=1)
        pair_rows = np.repeat(np.arange(rows), 2 * middle)
        unsafe = np.bincount(pair_rows[np.abs(sums) > _PAIR_LIMIT], minlength=rows) > 0
        low, high = np.where(unsafe, middle + 1, low), np.where(unsafe, high, middle)
    return high, _slots(counts, negatives, high)


def lines(conv: Convolution) -> Kernel | None:
    rows, taps, channels = conv.weights.shape
    stride, reach = conv.window.stride, (taps - 1) * conv.window.dilation
    count, halo = min(stride, reach + 1) * channels, reach // stride
    if conv.to_float or not (span := _span(conv, count, halo)):
        return None
    row, tap, channel = np.nonzero(conv.weights)
    weights = conv.weights[row, tap, channel]
    order = np.argsort(256 * row + weights, kind="stable")
    shift, phase = np.divmod(tap * conv.window.dilation, stride)
    places = (phase * channels + channel) * (span + halo) + shift
    weights, places = np.append(weights[order], np.int8(0)), np.append(places[order], 0)
    steps, slots = _paired(row, weights, rows)
    arrays = {"steps": steps.astype("<u2"), "index": places[slots].astype("<u2")}
    return Kernel(
        "int_lines",
        arrays | {"values": weights[slots]},
        stage_bytes=count * (span + halo) + 2 * TILE + channels,
        products=len(slots) * conv.out_length,
        span=span,
        owed=conv.unsigned_bias,
        overlays=span == conv.out_length and not conv.free,
    )
