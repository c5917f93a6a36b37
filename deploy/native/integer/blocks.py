"""The layouts of int8 convolutions whose vectors run along channels (see blocks.h)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from leanbeat.deploy.native.integer.kernel import Convolution, Kernel
from leanbeat.deploy.native.layouts import BLOCK, padded

STEP = 64  # weights in a step, and columns in a sparse step's window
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


def sparse(conv: Convolution, by_count: bool) -> Kernel | None:
    """`by_count` puts rows with as many non-zeros together, so that fewer zeros pad the steps."""
    matrix, rows = _matrix(conv), None
    if max(matrix.shape) > _MOST_INDEX:
        return None
    if by_count:
        rows = np.argsort(-np.count_nonzero(conv.weights, axis=(1, 2)), kind="stable")
        matrix[: len(rows)] = matrix[rows]
    row, column = np.nonzero(matrix)
    ends = np.cumsum(np.bincount(row, minlength=len(matrix)))
    at = np.append(0, ends[:-1]).reshape(-1, BLOCK)  # of each row's next non-zero
    ends = ends.reshape(at.shape)
    # Place -1 is what a row finds once it has run out.
    weight, column = np.append(matrix[row, column], np.int8(0)), np.append(column, 1 << 30)
    blocks, windows, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros((0, 2, BLOCK, 4))]
    while len(busy := np.flatnonzero((at < ends).any(axis=1))):
        following = at[busy, :, None] + np.arange(4)
        following[following >= ends[busy, :, None]] = -1
        window = column[following].min(axis=(1, 2))
        places = column[following] - window[:, None, None]
        taken = places < STEP
        at[busy] += taken.sum(axis=2)
        blocks.append(busy)
        windows.append(window)
        values.append(np.stack([weight[following] * taken, places * taken], axis=1).astype(np.int8))
    block = np.concatenate(blocks)
    order = np.argsort(block, kind="stable")
    arrays = {
        "steps": np.bincount(block, minlength=len(at)).astype("<u2"),
        "index": np.concatenate(windows)[order].astype("<u2"),
        "values": np.concatenate(values, dtype=np.int8, casting="unsafe")[order],
    }
    if rows is not None:
        arrays["steps"] = np.append(arrays["steps"], rows).astype("<u2")
    return replace(_kernel(conv, "int_sparse", arrays, len(block)), tile=int(by_count), order=rows)
