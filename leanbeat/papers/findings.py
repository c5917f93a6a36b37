"""What an experiment measured, beside what its paper reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any, TypedDict

from leanbeat.ecg.metrics.scores import macro
from leanbeat.papers.lab import Outcome

Figures = Mapping[str, float | None]


class Finding(TypedDict):
    experiment: str
    paper: dict[str, float | None]  # None where the paper gives no figure
    measured: dict[str, float | None]  # None where it is not measured
    protocol: str
    budget: str
    trials: list[str]


def percents(**figures: float | None) -> dict[str, float | None]:
    """A paper's scores, as fractions."""
    return {name: value and round(value / 100, 6) for name, value in figures.items()}


def figure(scores: Mapping[str, Any], name: str) -> float | None:
    """One of the scores by a name such as `accuracy`, `macro_precision` or `sensitivity_V`."""
    if name in scores:
        return scores[name]
    kind, which = name.split("_", 1)
    if kind == "macro":
        return macro(scores["per_class"], which)
    return scores["per_class"][which][kind]


def mean(outcomes: Sequence[Outcome], name: str) -> float | None:
    values = [v for outcome in outcomes if (v := figure(outcome.scores, name)) is not None]
    return fmean(values) if values else None


def _protocol(outcomes: Sequence[Outcome]) -> str:
    splits = {outcome.trial.card.split for outcome in outcomes}
    split = outcomes[0].trial.card.split
    if len(splits) == 1:
        return str(split)
    return f"intra-patient, mean of {len(splits)} {'70/30 draws' if split.holdout else 'folds'}"


def _budget(outcome: Outcome) -> str:
    trial, settings = outcome.trial, outcome.trial.card.settings
    epochs = [t.recipe.epochs for t in (trial.start, trial) if t and t.recipe.epochs]
    length = f", {' + '.join(f'{count:g}' for count in epochs)} ep." if epochs else ""
    folds = f", {settings['folds']} folds" if "folds" in settings else ""
    return f"width {settings['width']:g}{length}{folds}"


def finding(
    experiment: str, outcomes: Sequence[Outcome], paper: Figures, **measured: float | None
) -> Finding:
    """The figures that `paper` names are the mean scores of `outcomes`, unless they are given."""
    scores = {name: mean(outcomes, name) for name in paper if name not in measured}
    return Finding(
        experiment=experiment,
        paper=dict(paper),
        measured=dict.fromkeys(paper) | scores | measured,
        protocol=_protocol(outcomes),
        budget=_budget(outcomes[0]),
        trials=[outcome.trial.name for outcome in outcomes],
    )


def untrained(experiment: str, paper: Figures, why: str, **counted: float) -> Finding:
    """Of figures that need no trial, or for which none could be run."""
    measured = dict.fromkeys(paper) | counted
    return Finding(
        experiment=experiment,
        paper=dict(paper),
        measured=measured,
        protocol=why,
        budget="",
        trials=[],
    )
