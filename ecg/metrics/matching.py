"""Pairing the beats that were found with those of the reference."""

from __future__ import annotations

import numpy as np

from leanbeat.ecg.records import Record

WINDOW_S = 0.15
_FLUTTER = ("VF", "VFL")


def pairs(reference: np.ndarray, found: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    """Indices into each. Both are sorted samples. The closest pair up first, each beat once."""
    first = np.searchsorted(found, reference - most, "left")
    counts = np.searchsorted(found, reference + most, "right") - first
    ours = np.repeat(np.arange(len(reference)), counts)
    theirs = np.arange(len(ours)) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    order = np.argsort(np.abs(reference[ours] - found[theirs]), kind="stable")
    taken: dict[int, int] = {}
    used = set()
    for one, other in zip(ours[order].tolist(), theirs[order].tolist(), strict=True):
        if one not in taken and other not in used:
            taken[one] = other
            used.add(other)
    paired = np.array(sorted(taken.items()), np.int64).reshape(-1, 2)
    return paired[:, 0], paired[:, 1]


def in_flutter(record: Record, samples: np.ndarray) -> np.ndarray:
    """Ventricular flutter and fibrillation have no beats to find."""
    return record.in_rhythm(_FLUTTER, samples)
