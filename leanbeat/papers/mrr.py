"""The MRR ensemble against its channels, in both schemes, and against hand-made features alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.papers.findings import Finding, finding, percents, untrained
from leanbeat.papers.lab import Lab, Trial
from leanbeat.train.models.mrr.channels import Channel
from leanbeat.train.recipes import MODELS, TrainingRecipe

TITLE = "Multi-resolution representation with LightGBM (Sensors 20:1579, 2020)"
_MODEL = MODELS["mrr"]


@dataclass(frozen=True)
class Budget:
    recipe: TrainingRecipe
    settings: dict[str, Any]
    tasks: tuple[str, ...]  # the first whose database is at hand


_PAPER = replace(
    _MODEL.recipe,
    epochs=50,
    learning_rate=1e-3,
    batch_size=64,
    warm_up=0,
    decay="steps",
    drops=(0.7, 0.9),
)
BUDGETS = {
    "reduced": Budget(_MODEL.recipe, _MODEL.settings, ("rhythms",)),
    "full": Budget(_PAPER, {"width": 1.0, "folds": 5, "rounds": 200}, ("tianchi", "rhythms")),
}
# Micro-F1 under schemes 1 and 2.
_CHANNELS = {
    "googlenet": (91.18, 91.73),
    "resnet": (91.30, 91.90),
    "se-inception": (91.81, 91.96),
    "se-resnet": (91.83, 92.05),
}
_EXCITATIONS = {"linear": 157_184, "conv": 2_357_760}  # what each adds to the ResNet, in Table 4


def _parameters(kind: str, excitation: str) -> int:
    with torch.device("meta"):
        return sum(p.numel() for p in Channel(kind, 1.0, excitation, 8, 34).parameters())


def _fusions(lab: Lab, whole: Trial) -> Iterator[Finding]:
    def fused(name: str, **changes: str) -> Trial:
        """The networks of the whole ensemble, as they are, under new trees."""
        card = replace(whole.card, settings=whole.card.settings | changes)
        return Trial(name, card, replace(whole.recipe, epochs=0), start=whole)

    paper = percents(micro_f1=92.38, micro_precision=93.72, micro_sensitivity=91.07)
    yield finding("whole ensemble", [lab.run(whole)], paper)
    alone = replace(fused("hand-crafted", fusion="hand-crafted"), start=None)
    yield finding("hand-made features alone", [lab.run(alone)], percents(micro_f1=79.22))
    for channel, scores in _CHANNELS.items():
        for scheme, fusion in enumerate(("vote", "sub-models"), 1):
            outcome = lab.run(fused(f"{channel}-{fusion}", channels=channel, fusion=fusion))
            paper = percents(micro_f1=scores[scheme - 1])
            yield finding(f"{channel}, scheme {scheme}", [outcome], paper)


def study(lab: Lab, budget: Budget) -> Iterator[Finding]:
    task = next(filter(lab.has, budget.tasks), budget.tasks[-1])
    card = lab.source.databases.for_task(replace(_MODEL.card(), settings=budget.settings), task)
    for found in _fusions(lab, Trial("ensemble", card, budget.recipe)):
        other = ": not comparable" * (task != "tianchi")
        found["protocol"] += f", {TASKS[task].database.title}{other}"
        yield found
    for kind, added in _EXCITATIONS.items():
        counted = _parameters("se-resnet", kind) - _parameters("resnet", kind)
        title = f"what {kind} excitation adds"
        yield untrained(title, {"parameters": added}, "counted at full width", parameters=counted)
