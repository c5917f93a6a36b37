"""Accuracy, per-class scores and overlap, as fractions from 0 to 1, and the errors of values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np

# A class has collapsed when it keeps less than this share of its sensitivity.
COLLAPSE_SHARE = 0.75
# Or when its sensitivity is below this, unless it was there before.
COLLAPSE_FLOOR = 0.5
# The figures that sum up a model, of whatever kind: each with its title and its format.
FIGURES = {
    "accuracy": ("accuracy", ".2%"),
    "macro_f1": ("macro-F1", ".2%"),
    "challenge_f1": ("mean F1 of N, A and O", ".2%"),
    "auroc": ("AUROC", ".4f"),
    "overlap": ("overlap", ".2%"),
    "mean_error": ("mean error", ".4g"),
    "rms_error": ("RMS error", ".4g"),
    "r2": ("R squared", ".4f"),
    "metric": ("your metric", ".4g"),
    "source_agreement": ("agreement", ".2%"),
}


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
    # Rows are the truth. With several labels a window, each label has a row of its own:
    # true negatives, false positives, false negatives, true positives.
    confusion: list[list[int]]
    micro_f1: NotRequired[float]  # these three only with several labels a window
    micro_precision: NotRequired[float]
    micro_sensitivity: NotRequired[float]


def share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def decide(logits: np.ndarray, multi_label: bool) -> np.ndarray:
    """The label of each window, or a truth value for each of its labels."""
    return logits > 0 if multi_label else logits.argmax(axis=1)


def same_label(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each window, whether it has the same label, or just the same set of labels."""
    return (first == second).reshape(len(first), -1).all(axis=1)


def agreement(first: np.ndarray, second: np.ndarray) -> float:
    return float(same_label(first, second).mean())


def score(truth: np.ndarray, predicted: np.ndarray, classes: Sequence[str]) -> Scores:
    """Macro-F1 averages the classes that occur in the truth or the predictions."""
    if truth.ndim == 2:
        confusion = np.array([np.bincount(c, minlength=4) for c in (2 * truth + predicted).T])
        hits, real, called = confusion[:, 3], truth.sum(axis=0), predicted.sum(axis=0)
    else:
        size = len(classes)
        confusion = np.bincount(truth * size + predicted, minlength=size**2).reshape(size, size)
        hits, real, called = confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)
    per_class = dict(zip(classes, map(class_scores, hits, real, called), strict=True))
    scores = Scores(
        beats=len(truth),
        accuracy=agreement(truth, predicted),
        macro_f1=macro(per_class, "f1"),
        classes=list(classes),
        per_class=per_class,
        confusion=confusion.tolist(),
    )
    if truth.ndim == 2:
        pooled = class_scores(hits.sum(), real.sum(), called.sum())
        scores["micro_f1"] = pooled["f1"] or 0.0
        scores["micro_precision"] = pooled["precision"] or 0.0
        scores["micro_sensitivity"] = pooled["sensitivity"] or 0.0
    return scores


def class_scores(hits: int, real: int, called: int) -> ClassScores:
    return ClassScores(
        beats=int(real),
        sensitivity=share(hits, real),
        precision=share(hits, called),
        f1=share(2 * hits, real + called),
    )


def macro(per_class: Mapping[str, Any], figure: str) -> float:
    """The mean over the classes that occur. One that is never predicted has precision 0."""
    values = [scores[figure] or 0.0 for scores in per_class.values() if scores["f1"] is not None]
    return float(np.mean(values)) if values else 0.0


def overlap(per_class: Mapping[str, Any]) -> float:
    """Intersection over union, averaged over the classes that occur."""
    each = [own["f1"] / (2 - own["f1"]) for own in per_class.values() if own["f1"] is not None]
    return float(np.mean(each)) if each else 0.0


def auroc(truth: np.ndarray, evidence: np.ndarray) -> float | None:
    """The area under the ROC curve, averaged over the columns that are both true and false."""
    areas = []
    for real, own in zip(truth.T, evidence.T, strict=True):
        positives, negatives = own[real], np.sort(own[~real])
        if len(positives) and len(negatives):
            below = np.searchsorted(negatives, positives, "left")
            up_to = np.searchsorted(negatives, positives, "right")
            areas.append(np.mean(below + up_to) / 2 / len(negatives))
    return float(np.mean(areas)) if areas else None


def value_errors(truth: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    """Of (windows, values). R squared is the share of the truth's variance that is explained."""
    errors = predicted.astype(np.float64) - truth
    squared, variance = float(np.mean(errors**2)), float(truth.var(axis=0, dtype=float).mean())
    return {
        "mean_error": float(np.abs(errors).mean()),
        "rms_error": squared**0.5,
        "r2": 1 - squared / variance if variance else float(squared == 0),
    }


def _quality_keys(scores: Mapping[str, Any]) -> list[tuple[Mapping[str, Any], str]]:
    each = scores.get("outputs", [scores])
    return [(own, next(k for k in ("r2", "overlap", "macro_f1") if k in own)) for own in each]


def quality(scores: Mapping[str, Any]) -> float:
    """One figure for a model of any kind: at most 1, and higher is better."""
    return float(np.mean([own[key] for own, key in _quality_keys(scores)]))


def quality_title(scores: Mapping[str, Any]) -> str:
    titles = [FIGURES[key][0] for _, key in _quality_keys(scores)]
    return titles[0] if len(titles) == 1 else f"mean of {' and '.join(dict.fromkeys(titles))}"


def all_classes(scores: Mapping[str, Any]) -> dict[str, Any]:
    """Those of every output that has classes or labels."""
    found = dict(scores.get("per_class", {}))
    for number, own in enumerate(scores.get("outputs", [])[1:], 2):
        found |= {f"{name} of output {number}": c for name, c in own.get("per_class", {}).items()}
    return found


def collapses(
    now: Mapping[str, ClassScores], before: Mapping[str, ClassScores] | None = None
) -> dict[str, str]:
    """The classes that are largely missed, which accuracy hides, each with its figures."""
    found = {}
    for name, result in now.items():
        sensitivity = result["sensitivity"]
        earlier = before[name]["sensitivity"] if before else None
        if sensitivity is None:
            continue
        if earlier is None and sensitivity < COLLAPSE_FLOOR:
            found[name] = f"{name} is {sensitivity:.1%}"
        elif earlier is not None and (
            sensitivity < COLLAPSE_SHARE * earlier or sensitivity < COLLAPSE_FLOOR <= earlier
        ):
            found[name] = f"{name} is {sensitivity:.1%}, was {earlier:.1%}"
    return found
