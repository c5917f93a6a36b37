"""Scoring episodes against a record's annotations, by count and by duration, as EC57 does.

Spans are arrays (episodes, 2) of first and end samples, in order, that do not overlap.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from leanbeat.ecg.metrics.scores import share
from leanbeat.ecg.records import FOR_EVER, Record

# The rhythm notes that mark each kind. Pauses and couplets are read from the reference beats.
NOTES = {
    "vf": ("VF", "VFL", "VFIB"),
    "vt": ("VT",),
    "af": ("AFIB",),
    "svt": ("SVTA",),
    "bigeminy": ("B",),
    "trigeminy": ("T",),
}
_PAUSE_S = 3
# Counts of episodes, then seconds: in the reference, of that found; reported, of that true.
COUNTS = 8


def joined(spans: Any) -> np.ndarray:
    """Any pairs as spans: those that touch or overlap become one."""
    merged: list[list[int]] = []
    for first, end in sorted(map(tuple, spans)):
        if merged and first <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        elif end > first:
            merged.append([first, end])
    return np.array(merged, np.int64).reshape(-1, 2)


def covered(spans: np.ndarray, firsts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """How many samples from each of `firsts` to its end lie within `spans`."""
    if not len(spans):
        return np.zeros(len(firsts))
    lengths = spans[:, 1] - spans[:, 0]
    so_far = np.column_stack([np.cumsum(lengths) - lengths, np.cumsum(lengths)]).ravel()
    return np.interp(ends, spans.ravel(), so_far) - np.interp(firsts, spans.ravel(), so_far)


def noted(record: Record, codes: tuple[str, ...]) -> np.ndarray:
    """The spans of these rhythms. A `]` ends a ventricular one that no later note does."""
    starts = [start for start, _ in record.rhythms]
    stops = [*starts, *(end for _, end in record.flutter), FOR_EVER]
    spans = [
        (
            start,
            min(
                stop
                for stop in (stops if code.startswith("V") else starts + stops[-1:])
                if stop > start
            ),
        )
        for start, code in record.rhythms
        if code in codes
    ]
    return joined(np.minimum(spans, len(record.signal_mv)).tolist())


def fibrillation(record: Record) -> np.ndarray:
    """Between `[` and `]`; or by the rhythm notes, in a record that has no such marks."""
    if record.flutter:
        return joined(np.minimum(record.flutter, len(record.signal_mv)).tolist())
    return noted(record, NOTES["vf"])


def _couplets(record: Record) -> np.ndarray:
    ventricular = np.isin(record.beat_symbols, tuple("VErF"))
    edges = np.flatnonzero(np.diff(ventricular, prepend=False, append=False)).reshape(-1, 2)
    return record.beat_samples[edges[edges[:, 1] - edges[:, 0] == 2] - [0, 1]]


def reference(record: Record) -> dict[str, np.ndarray]:
    """The spans of each kind that this record's annotations can tell of."""
    spans = {"vf": fibrillation(record)}
    if record.rhythms:
        spans |= {kind: noted(record, codes) for kind, codes in NOTES.items() if kind != "vf"}
    if len(beats := record.beat_samples):
        gaps = np.column_stack([beats[:-1], beats[1:]])
        gaps = gaps[np.diff(beats) >= _PAUSE_S * record.fs_hz]
        spans |= {"pause": gaps[covered(spans["vf"], *gaps.T) == 0], "couplet": _couplets(record)}
    return spans


def compare(truth: np.ndarray, found: np.ndarray, fs_hz: float) -> np.ndarray:
    """COUNTS numbers, which add up over records. Any overlap makes two episodes match."""
    sides = [(truth, covered(joined(found), *truth.T)), (found, covered(joined(truth), *found.T))]
    episodes = [(len(spans), np.count_nonzero(shared)) for spans, shared in sides]
    seconds = [(np.diff(spans).sum() / fs_hz, shared.sum() / fs_hz) for spans, shared in sides]
    return np.ravel([episodes, seconds])


def statistics(counts: np.ndarray) -> dict[str, Any]:
    def side(wanted: float, found: float, reported: float, true: float) -> dict[str, Any]:
        return {
            "reference": wanted,
            "reported": reported,
            "sensitivity": share(found, wanted),
            "positive_predictivity": share(true, reported),
        }

    return {"by_count": side(*map(int, counts[:4])), "by_duration": side(*counts[4:].tolist())}
