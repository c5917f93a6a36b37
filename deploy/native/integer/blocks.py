"""The layouts of int8 convolutions whose vectors run along channels (see blocks.h)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from leanbeat.deploy.native.floats.layouts import BLOCK, padded
from leanbeat.deploy.native.integer.kernel import PAIR_LIMIT, Convolution, Kernel

STEP = 64  # weights in a step
WIDE, NARROW = 64, 16  # columns in a sparse step's window
_MOST_INDEX = 0xFFFF  # rows, windows and counts of steps are uint16


def _kernel(conv: Convolution, op: str, arrays: dict[str, np.ndarray], steps: int) -> Kernel:
    window, (_, taps, channels) = conv.window, conv.weights.shape
    phase = (conv.out_length - 1) * window.stride // window.dilation + taps
    return Kernel(
        op,
        arrays,
        stage_bytes=phase * window.dilation * channels + STEP,
        products=steps * STEP * conv.out_length,
        owed=conv.unsigned_bias,
        overlays=True,
    )


def _matrix(conv: Convolution) -> np.ndarray:
    return padded(conv.weights.reshape(len(conv.weights), -1), BLOCK, 4)


def dense(conv: Convolution) -> Kernel:
    matrix = _matrix(conv)
    values = matrix.reshape(len(matrix) // BLOCK, BLOCK, -1, 4).swapaxes(1, 2)
    return _kernel(conv, "int_dense", {"values": values}, matrix.size // STEP)


def gains_by_sorting(weights: np.ndarray) -> bool:
    """A block of sparse rows takes as long as its fullest, so like rows had best go together."""
    counts, starts = np.count_nonzero(weights, axis=(1, 2)), np.arange(0, len(weights), BLOCK)
    return np.sort(counts)[::-BLOCK].sum() < 0.95 * np.maximum.reduceat(counts, starts).sum()


def _made_safe(weights: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """The order that makes safe pairs of each four weights. Where none does, fewer are taken."""
    for last in (3, 2, 1):
        order = np.argsort(weights * taken, axis=2)[..., [0, 3, 1, 2]]
        pairs = np.take_along_axis(weights * taken, order, axis=2).reshape(-1, BLOCK, 2, 2)
        unsafe = (np.abs(pairs.sum(axis=3)) > PAIR_LIMIT).any(axis=2)
        if not unsafe.any():
            break
        taken[unsafe, last:] = False
    return order


def _steps(matrix: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each step: its block, its window, and its weights and places, (2, BLOCK, 4).

    Narrow steps come in twos.
    """
    row, column = np.nonzero(matrix)
    ends = np.cumsum(np.bincount(row, minlength=len(matrix)))
    at = np.append(0, ends[:-1]).reshape(-1, BLOCK)  # of each row's next non-zero
    ends = ends.reshape(at.shape)
    # Place -1 is what a row finds once it has run out.
    weight, column = np.append(matrix[row, column], np.int8(0)), np.append(column, 1 << 30)
    blocks, windows = [np.zeros(0, int)], [np.zeros(0, int)]
    values = [np.zeros((0, 2, BLOCK, 4), np.int8)]
    while len(busy := np.flatnonzero((at < ends).any(axis=1))):
        for _ in range(1 if width == WIDE else 2):
            following = at[busy, :, None] + np.arange(4)
            following[following >= ends[busy, :, None]] = -1
            window = np.minimum(column[following[..., 0]].min(axis=1), matrix.shape[1] - 4)
            weights, places = weight[following], column[following] - window[:, None, None]
            taken = places < width
            order = _made_safe(weights, taken) if width == NARROW else np.arange(4)[None, None]
            step = np.stack([weights * taken, places * taken], axis=1).astype(np.int8)
            at[busy] += taken.sum(axis=2)
            blocks.append(busy)
            windows.append(window)
            values.append(np.take_along_axis(step, order[:, None], axis=3))
    order = np.argsort(np.concatenate(blocks), kind="stable")
    block, window, step = (np.concatenate(own)[order] for own in (blocks, windows, values))
    return block, window, step


def sparse(conv: Convolution, width: int, by_count: bool) -> Kernel | None:
    """`by_count` puts rows with as many non-zeros together, so that fewer zeros pad the steps."""
    matrix, rows = _matrix(conv), None
    if max(matrix.shape) > _MOST_INDEX:
        return None
    if by_count:
        rows = np.argsort(-np.count_nonzero(conv.weights, axis=(1, 2)), kind="stable")
        matrix[: len(rows)] = matrix[rows]
    block, windows, values = _steps(matrix, width)
    counts = np.bincount(block, minlength=len(matrix) // BLOCK)
    if width == NARROW:
        first, second = values[::2], values[1::2]
        values = np.stack([first[:, 0], second[:, 0], first[:, 1] | second[:, 1] << 4], axis=1)
        counts //= 2
    steps = counts if rows is None else np.append(counts, rows)
    arrays = {"steps": steps.astype("<u2"), "index": windows.astype("<u2"), "values": values}
    kernel = _kernel(conv, "int_sparse", arrays, len(block))
    return replace(kernel, tile=int(by_count), span=width, order=rows)
