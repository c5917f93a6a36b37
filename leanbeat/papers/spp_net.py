"""ECG-SPP-net against its two fixed-length controls, over repeated 70/30 draws."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from scipy.stats import ranksums

from leanbeat.ecg.card import Card
from leanbeat.ecg.splits import Split
from leanbeat.papers.findings import Experiment, Figures, percents
from leanbeat.papers.lab import Lab, Outcome, Trial
from leanbeat.train.recipes import MODELS, TrainingRecipe

TITLE = "ECG-SPP-net (Applied Sciences 8:1590, 2018)"
_MODEL = MODELS["spp-net"]


@dataclass(frozen=True)
class Budget:
    recipe: TrainingRecipe
    without_pyramid: TrainingRecipe
    repeats: int


_PAPER = replace(
    _MODEL.recipe,
    epochs=60,
    learning_rate=0.1,
    batch_size=1,
    warm_up=0,
    optimizer="sgd",
    momentum=0.0,
    decay="steps",
)
BUDGETS = {
    # Without the pyramid the hidden layer has ten times the inputs. At the same rate it saturates,
    # and most repeats give one class to every beat.
    "reduced": Budget(_MODEL.recipe, replace(_MODEL.recipe, learning_rate=0.01), repeats=10),
    "full": Budget(_PAPER, _PAPER, repeats=10),
}
_SENSITIVITIES = {"N": 99.7, "/": 99.26, "A": 71.24, "V": 95.9, "L": 99.2, "R": 99.38}
# With or without the pyramid, the paper's accuracy, and its p-value against the free length. The
# text gives the second accuracy only as about 1.5 points below 94.
_CONTROLS = {
    "300 samples, no pyramid": (False, 90.4, 1.15e-5),
    "300 samples, with the pyramid": (True, 92.5, 1.72e-5),
}


def _repeated(budget: Budget, name: str, card: Card) -> list[Trial]:
    cards = (replace(card, split=Split(fold=n, holdout=True)) for n in range(budget.repeats))
    recipe = budget.recipe if card.settings.get("pyramid", True) else budget.without_pyramid
    return [Trial(f"{name}-{n}", own, recipe, n) for n, own in enumerate(cards)]


def study(lab: Lab, budget: Budget) -> Iterator[Experiment]:
    card = _MODEL.card()
    free = _repeated(budget, "any-length", card)
    yield Experiment("any length", free, percents(accuracy=94.0))
    each = {f"sensitivity_{name}": value for name, value in _SENSITIVITIES.items()}
    yield Experiment("any length, by class", free, percents(**each))

    def against_free(fixed: Sequence[Outcome]) -> Figures:
        groups = ([o.scores["accuracy"] for o in group] for group in (lab.run_all(free), fixed))
        return {"p_value": float(ranksums(*groups).pvalue)}

    resampled = replace(card.input, cut="resampled", samples=300, before=0)
    for title, (pyramid, accuracy, p_value) in _CONTROLS.items():
        control = replace(card, settings=card.settings | {"pyramid": pyramid}, input=resampled)
        fixed = _repeated(budget, "fixed-pyramid" if pyramid else "fixed", control)
        paper = percents(accuracy=accuracy) | {"p_value": p_value}
        yield Experiment(title, fixed, paper, against_free, needs=free)
