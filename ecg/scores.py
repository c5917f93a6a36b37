"""Accuracy and per-class scores, as fractions from 0 to 1."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

# A class has collapsed when it keeps less than this share of its sensitivity.
COLLAPSE_SHARE = 2 / 3
# With nothing to compare with, when its sensitivity is below this.
COLLAPSE_FLOOR = 0.25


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


def collapsed_classes(scores: Scores, before: Scores | None = None) -> list[str]:
    """The classes that are mostly missed, which accuracy hides because they are rare."""

    def floor(name: str) -> float:
        earlier = before["per_class"][name]["sensitivity"] if before else None
        return max(COLLAPSE_FLOOR, COLLAPSE_SHARE * (earlier or 0))

    return [
        name
        for name, result in scores["per_class"].items()
        if result["sensitivity"] is not None and result["sensitivity"] < floor(name)
    ]
