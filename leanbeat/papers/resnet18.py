"""The improved ResNet-18's experiment, and a plain ResNet-18 on the same slices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from leanbeat.ecg.splits import Split
from leanbeat.papers import new_patients
from leanbeat.papers.findings import Experiment, percents
from leanbeat.papers.lab import Lab, Trial
from leanbeat.train.recipes import MODELS, TrainingRecipe

TITLE = "Improved ResNet-18 (Jing et al., 2021)"
_MODEL = MODELS["resnet18"]


@dataclass(frozen=True)
class Budget:
    recipe: TrainingRecipe
    settings: dict[str, float]
    plain_width: float  # when reduced, that of about as many multiply-adds as the improved one
    gap: new_patients.Recipes


_PAPER = TrainingRecipe(
    epochs=100,
    learning_rate=0.1,
    weight_decay=1e-4,
    warm_up=0,
    class_weight_power=0,
    optimizer="sgd",
    decay="steps",
    drops=(0.5, 0.75),
    keep_best=True,
)
_LONGER, _SHORTER = (replace(_MODEL.recipe, epochs=epochs) for epochs in (24, 5))
BUDGETS = {
    "reduced": Budget(
        _MODEL.recipe, _MODEL.settings, 0.125, new_patients.Recipes(_LONGER, _SHORTER)
    ),
    "full": Budget(
        _PAPER,
        {"width": 1.0, "dropout": 0.5},
        1.0,
        new_patients.Recipes(replace(_PAPER, epochs=200), _PAPER),
    ),
}


def study(lab: Lab, budget: Budget) -> Iterator[Experiment]:
    card = replace(_MODEL.card(), settings=budget.settings)
    paper = percents(accuracy=96.50, sensitivity_V=93.83, precision_V=97.44, macro_f1=None)
    yield Experiment("improved blocks", [Trial("improved", card, budget.recipe)], paper)
    controls = {
        "plain 1-D ResNet-18": Trial(
            "plain",
            replace(card, settings={"width": budget.plain_width, "plain": True}),
            budget.recipe,
        ),
        # Not in the paper. It shows how much of a gap is owed to the new patients.
        "improved blocks, known patients": Trial(
            "intra", replace(card, split=Split()), budget.recipe
        ),
    }
    for title, trial in controls.items():
        yield Experiment(title, [trial], dict.fromkeys(paper))
    yield from new_patients.experiments(lab, card, budget.gap, paper)
