"""Windows of different lengths, kept in one array with NaN after the end of each."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np


def lengths(windows: np.ndarray) -> np.ndarray:
    return np.count_nonzero(~np.isnan(windows[:, 0]), axis=1)


def even_batches(windows: np.ndarray, most: int) -> Iterator[tuple[np.ndarray, int]]:
    """The rows of each batch of up to `most` windows of one length, and that length."""
    each = lengths(windows)
    for length in np.unique(each):
        rows = np.flatnonzero(each == length)
        for start in range(0, len(rows), most):
            yield rows[start : start + most], int(length)


def at_length(windows: np.ndarray, samples: int) -> np.ndarray:
    """All at one length: cut short, or with the last sample repeated."""
    places = np.minimum(np.arange(samples), lengths(windows)[:, None] - 1)
    return np.ascontiguousarray(np.take_along_axis(windows, places[:, None], axis=2))
