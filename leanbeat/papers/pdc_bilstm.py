"""PDC-BiLSTM under both protocols, and without its pyramid, its attention or its oversampling."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from leanbeat.ecg.splits import PROTOCOLS, Split
from leanbeat.papers import new_patients
from leanbeat.papers.findings import Experiment, percents
from leanbeat.papers.lab import Lab, Trial
from leanbeat.train.recipes import MODELS, TrainingRecipe

TITLE = "PDC-BiLSTM"
_MODEL = MODELS["pdc-bilstm"]


@dataclass(frozen=True)
class Budget:
    """By protocol."""

    headline: dict[str, TrainingRecipe]
    ablation: dict[str, TrainingRecipe]  # of the whole system too, so that the four compare
    gap: new_patients.Recipes


_PAPER = replace(
    _MODEL.recipe,
    epochs=50,
    learning_rate=5e-4,
    batch_size=128,
    warm_up=0,
    decay="steps",
)
_INTER = replace(_MODEL.recipe, epochs=2, augment=True)
BUDGETS = {
    "reduced": Budget(
        {"intra": _MODEL.intra or _MODEL.recipe, "inter": _INTER},
        {"intra": replace(_MODEL.recipe, epochs=1), "inter": _INTER},
        new_patients.Recipes(replace(_INTER, epochs=5), replace(_INTER, epochs=1.5)),
    ),
    "full": Budget(
        dict.fromkeys(PROTOCOLS, _PAPER),
        dict.fromkeys(PROTOCOLS, _PAPER),
        new_patients.Recipes(replace(_PAPER, epochs=100), _PAPER),
    ),
}
_SPLITS = {"intra": _MODEL.split, "inter": Split("inter")}
_TITLES = {"intra": "whole system, known patients", "inter": "whole system"}
_HEADLINES = {
    "intra": percents(
        accuracy=99.82, macro_precision=99.64, macro_sensitivity=97.61, macro_f1=98.60
    ),
    "inter": percents(accuracy=96.30, sensitivity_N=97.95, sensitivity_V=95.75, macro_f1=None),
}
# Their settings and the paper's accuracies. Its text gives the intra-patient ones as differences.
_ABLATIONS = {
    "A1, dense blocks and BiLSTM": ({"pyramid": False, "attention": False}, 98.35, 92.60),
    "A2, with the pyramid": ({"attention": False}, 99.29, 94.68),
    "A3, with the pyramid and ECA": ({}, 99.82, 96.30),
}
_RARE_WITH_SMOTE = {"intra": percents(sensitivity_F=93.0), "inter": {}}


def study(lab: Lab, budget: Budget) -> Iterator[Experiment]:
    whole = _MODEL.card()
    for protocol, split in _SPLITS.items():
        trial = Trial(protocol, replace(whole, split=split), budget.headline[protocol])
        yield Experiment(_TITLES[protocol], [trial], _HEADLINES[protocol])

    for index, (protocol, split) in enumerate(_SPLITS.items()):
        recipe = budget.ablation[protocol]
        for title, (changes, *accuracies) in _ABLATIONS.items():
            card = replace(whole, settings=whole.settings | changes, split=split)
            is_headline = not changes and recipe == budget.headline[protocol]
            name = protocol if is_headline else f"{protocol}-{title[:2].lower()}"
            trial = Trial(name, card, recipe)
            yield Experiment(title, [trial], percents(accuracy=accuracies[index], macro_f1=None))

        rare = percents(accuracy=None, sensitivity_S=None, sensitivity_F=None)
        yield Experiment("A3 with Borderline-SMOTE", [trial], rare | _RARE_WITH_SMOTE[protocol])
        trial = Trial(f"{protocol}-no-smote", card, replace(recipe, oversampled=()))
        yield Experiment("A3 without it", [trial], rare)
    card = replace(whole, split=_SPLITS["inter"])
    yield from new_patients.experiments(lab, card, budget.gap, _HEADLINES["inter"])
