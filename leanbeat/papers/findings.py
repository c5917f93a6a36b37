"""What an experiment measured, beside what its paper reports."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, TypedDict

from leanbeat.base.errors import InputError
from leanbeat.ecg.metrics.scores import macro
from leanbeat.papers.dealings import FLATTERING
from leanbeat.papers.lab import Lab, Outcome, Trial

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
    if name == "averaged_accuracy":  # of each class against the rest, so an error counts twice
        return 1 - 2 * (1 - scores["accuracy"]) / len(scores["classes"])
    kind, which = name.split("_", 1)
    if kind == "macro":
        return macro(scores["per_class"], which)
    return scores["per_class"][which][kind]


def mean(outcomes: Sequence[Outcome], name: str) -> float | None:
    values = [v for outcome in outcomes if (v := figure(outcome.scores, name)) is not None]
    return fmean(values) if values else None


def _protocol(outcomes: Sequence[Outcome]) -> str:
    if outcomes[0].trial.dealing in FLATTERING:
        return FLATTERING[outcomes[0].trial.dealing]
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


@dataclass(frozen=True)
class Experiment:
    """The figures that `paper` names are the mean scores of `trials`, or else from `measure`."""

    title: str
    trials: Sequence[Trial]
    paper: Figures
    measure: Callable[[Sequence[Outcome]], Figures] = lambda _: {}
    protocol: str = ""  # in place of its trials' own. With no trials, the reason for that.
    needs: Sequence[Trial] = ()  # others that `measure` looks at

    def finding(self, outcomes: Sequence[Outcome]) -> Finding:
        given = self.measure(outcomes)
        scores = {name: mean(outcomes, name) for name in self.paper if name not in given}
        return Finding(
            experiment=self.title,
            paper=dict(self.paper),
            measured=dict.fromkeys(self.paper) | scores | dict(given),
            protocol=self.protocol or _protocol(outcomes),
            budget=_budget(outcomes[0]) if outcomes else "",
            trials=[outcome.trial.name for outcome in outcomes],
        )


def carry_out(lab: Lab, experiments: Iterable[Experiment]) -> list[Finding]:
    """Those that the lab is to run. All their trials are started together."""
    every = list(experiments)
    for words in lab.only:
        if not any(words in own.title for own in every):
            titles = "; ".join(dict.fromkeys(own.title for own in every))
            raise InputError(f"--only {words!r} is in no experiment's title: they are {titles}")
    chosen = [own for own in every if not lab.only or any(w in own.title for w in lab.only)]
    lab.run_all(trial for own in chosen for trial in (*own.trials, *own.needs))
    return [own.finding(lab.run_all(own.trials)) for own in chosen]
