"""Accuracy and per-class scores, as fractions from 0 to 1."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np

# A class has collapsed when it keeps less than this share of its sensitivity.
COLLAPSE_SHARE = 0.75
# Or, whatever it was before, when its sensitivity is below this.
COLLAPSE_FLOOR = 0.5


class ClassScores(TypedDict):
    beats: int
    sensitivity: float | None  # None when the class has no beats
    precision: float | None  # None when it was never predicted
    f1: float | None  # None when both


class Scores(TypedDict):
    beats: int
    accuracy: float
    macro_f1: float
    classes: list[str]
    per_class: dict[str, ClassScores]
    confusion: list[list[int]]  # rows are the truth


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def score(truth: np.ndarray, predicted: np.ndarray, classes: Sequence[str]) -> Scores:
    """Macro-F1 averages the classes that occur in the truth or the predictions."""
    size = len(classes)
    confusion = np.bincount(truth * size + predicted, minlength=size * size).reshape(size, size)
    per_class = {
        name: ClassScores(
            beats=int(real),
            sensitivity=_share(hits, real),
            precision=_share(hits, called),
            f1=_share(2 * hits, real + called),
        )
        for name, hits, real, called in zip(
            classes, confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0), strict=True
        )
    }
    return Scores(
        beats=len(truth),
        accuracy=float(confusion.trace() / len(truth)),
        macro_f1=float(np.mean([c["f1"] for c in per_class.values() if c["f1"] is not None])),
        classes=list(classes),
        per_class=per_class,
        confusion=confusion.tolist(),
    )


def collapses(
    now: Mapping[str, ClassScores], before: Mapping[str, ClassScores] | None = None
) -> dict[str, str]:
    """The classes that are largely missed, which accuracy hides, each with its figures."""
    found = {}
    for name, result in now.items():
        sensitivity, earlier = (
            result["sensitivity"],
            before[name]["sensitivity"] if before else None,
        )
        if sensitivity is not None and sensitivity < max(
            COLLAPSE_FLOOR, COLLAPSE_SHARE * (earlier or 0)
        ):
            was = "" if earlier is None else f", was {earlier:.1%}"
            found[name] = f"{name} is {sensitivity:.1%}{was}"
    return found
