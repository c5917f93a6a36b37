"""Scoring detected and labelled beats, as ANSI/AAMI EC57 and WFDB's `bxb` do.

Unlike the standard, it allows no five minutes for learning, and it excuses no beat that was missed
in a stretch called unreadable.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from leanbeat.ecg.aami import SYMBOLS, aami_class
from leanbeat.ecg.metrics.matching import WINDOW_S, pairs
from leanbeat.ecg.metrics.scores import class_scores, macro, share
from leanbeat.ecg.records import Record

CLASSES = tuple(SYMBOLS)
NO_BEAT = len(CLASSES)
_S, _V, _F, _Q = (CLASSES.index(name) for name in "SVFQ")
_OTHERS = {"B": "N", "r": "V"}  # beat symbols that MIT-BIH does not use
_ESCAPES = "jen"  # junctional, atrial and other supraventricular escape beats


def _indices(symbols: np.ndarray, escapes: str) -> np.ndarray:
    own = _OTHERS | dict.fromkeys(_ESCAPES, escapes)
    names = [own.get(symbol) or aami_class(symbol) or "Q" for symbol in symbols.tolist()]
    return np.array([CLASSES.index(name) for name in names], np.int64)


def _outside_flutter(record: Record, samples: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.ravel(record.flutter), samples, "right") % 2 == 0


def compare(
    record: Record,
    samples: np.ndarray,
    labels: np.ndarray,
    scored: np.ndarray | None = None,
    escapes: str = "S",
) -> np.ndarray:
    """Counts (reference, found), over CLASSES and then NO_BEAT.

    If only the reference beats at `scored` count, so does an equal share of the false ones.
    `escapes` is the class of supraventricular escape beats: S in `bxb`, and N in most papers.
    """
    ours, theirs = pairs(record.beat_samples, samples, WINDOW_S * record.fs_hz)
    truth, called = (
        _indices(record.beat_symbols, escapes),
        np.full(len(record.beat_samples), NO_BEAT),
    )
    found = _indices(labels, escapes)
    called[ours] = found[theirs]
    false = np.setdiff1d(np.flatnonzero(_outside_flutter(record, samples)), theirs)
    used = _outside_flutter(record, record.beat_samples)
    if scored is not None:
        used &= np.isin(record.beat_samples, scored)
        following = np.minimum(record.beat_samples.searchsorted(samples[false]), len(used) - 1)
        false = false[used[following]]
    counts = np.zeros((NO_BEAT + 1, NO_BEAT + 1), np.int64)
    np.add.at(counts, (truth[used], called[used]), 1)
    np.add.at(counts[NO_BEAT], found[false], 1)
    return counts


def rates(hits: int, missed: int, false: int) -> dict[str, Any]:
    return {
        "true": int(hits),
        "missed": int(missed),
        "false": int(false),
        "sensitivity": share(hits, hits + missed),
        "positive_predictivity": share(hits, hits + false),
    }


def statistics(counts: np.ndarray) -> dict[str, dict[str, Any]]:
    """As in the standard, calling a Q beat V or S is no fault, and nor is calling an F beat V."""
    found = {"qrs": rates(counts[:-1, :-1].sum(), counts[:-1, -1].sum(), counts[-1].sum())}
    for name, own, excused in (("V", _V, [_F, _Q]), ("S", _S, [_Q])):
        hits = counts[own, own]
        false = counts[:, own].sum() - hits - counts[excused, own].sum()
        found[name] = rates(hits, counts[own].sum() - hits, false)
    return found


def strict_scores(counts: np.ndarray, classes: tuple[str, ...]) -> dict[str, Any]:
    """Over the reference beats of `classes` and the false beats, with nothing excused."""
    own = [CLASSES.index(name) for name in classes]
    rows = counts[[*own, NO_BEAT]]
    per_class = {
        CLASSES[i]: class_scores(counts[i, i], counts[i].sum(), rows[:, i].sum()) for i in own
    }
    return {
        "beats": int(counts[own].sum()),
        "accuracy": share(counts[own, own].sum(), rows.sum()) or 0.0,
        "macro_f1": macro(per_class, "f1"),
        "classes": list(classes),
        "per_class": per_class,
        "confusion": counts[np.ix_(own, own)].tolist(),
        "missed": counts[own, NO_BEAT].tolist(),
        "false": counts[NO_BEAT, own].tolist(),
    }
