"""Slices of a record, labelled by the rule of Jing et al. (2021)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np

NORMAL = 0  # the first class of every task
SHIFTS = 6  # an abnormal slice is also cut at each sixth of its length


def slice_label(labels: Iterable[int]) -> int:
    """The commonest abnormal label among a slice's beats, the earliest on a tie; else normal."""
    abnormal = Counter(label for label in labels if label != NORMAL)
    return max(abnormal, key=abnormal.__getitem__, default=NORMAL)


def labelled_slices(
    beat_samples: np.ndarray, beat_labels: np.ndarray, total: int, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """The starts and labels of the slices that hold a beat, in a record of `total` samples.

    They follow each other from the record's start. Between them are overlapping abnormal ones.
    """
    shifts = np.arange(SHIFTS) * length // SHIFTS
    starts = (np.arange(0, total, length)[:, None] + shifts).ravel()
    starts = starts[starts + length <= total]
    first, end = np.searchsorted(beat_samples, [starts, starts + length])
    labels = np.array([slice_label(beat_labels[a:b]) for a, b in zip(first, end, strict=True)])
    kept = (first < end) & ((starts % length == 0) | (labels != NORMAL))
    return starts[kept], labels[kept].astype(np.int64)
