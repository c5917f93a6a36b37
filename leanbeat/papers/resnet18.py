"""The improved ResNet-18's experiment, and a plain ResNet-18 on the same slices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from leanbeat.ecg.splits import Split
from leanbeat.papers.findings import Finding, finding, percents
from leanbeat.papers.lab import Lab, Trial
from leanbeat.train.recipes import MODELS, TrainingRecipe

TITLE = "Improved ResNet-18 (Jing et al., 2021)"
_MODEL = MODELS["resnet18"]


@dataclass(frozen=True)
class Budget:
    recipe: TrainingRecipe
    settings: dict[str, float]
    plain_width: float  # when reduced, that of about as many multiply-adds as the improved one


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
BUDGETS = {
    "reduced": Budget(_MODEL.recipe, _MODEL.settings, plain_width=0.125),
    "full": Budget(_PAPER, {"width": 1.0, "dropout": 0.5}, plain_width=1.0),
}


def study(lab: Lab, budget: Budget) -> Iterator[Finding]:
    card = replace(_MODEL.card(), settings=budget.settings)
    paper = percents(accuracy=96.50, sensitivity_V=93.83, precision_V=97.44, macro_f1=None)
    yield finding("improved blocks", [lab.run(Trial("improved", card, budget.recipe))], paper)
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
        yield finding(title, [lab.run(trial)], dict.fromkeys(paper))
