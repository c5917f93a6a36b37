"""The MRR ensemble against its channels, in both schemes, and against hand-made features alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from leanbeat.ecg.beats import Beats
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.papers.findings import Experiment, Figures, percents
from leanbeat.papers.lab import Lab, Outcome, Trial
from leanbeat.train.models.mrr.channels import Channel
from leanbeat.train.recipes import MODELS, TrainingRecipe

TITLE = "Multi-resolution representation with LightGBM (Sensors 20:1579, 2020)"
_MODEL = MODELS["mrr"]


@dataclass(frozen=True)
class Budget:
    recipe: TrainingRecipe | None  # None for the model's own on the task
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
    "reduced": Budget(None, _MODEL.settings, ("ptbxl", "rhythms")),
    "full": Budget(
        _PAPER, {"width": 1.0, "folds": 5, "rounds": 200}, ("tianchi", "ptbxl", "rhythms")
    ),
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


def _added(excitation: str, _: Sequence[Outcome]) -> Figures:
    return {"parameters": _parameters("se-resnet", excitation) - _parameters("resnet", excitation)}


def _commonest(lab: Lab, trial: Trial, _: Sequence[Outcome]) -> Figures:
    """Every record gets the same labels: as many of the commonest as do best in training."""
    train, _validation, test = lab.splits(trial)
    counts = train.labels.sum(axis=0)

    def scored(beats: Beats, least: int) -> dict[str, Any]:
        return beats.output.score(beats.labels, np.tile(counts - least + 0.5, (len(beats), 1)))

    least = max(counts, key=lambda own: scored(train, own)["micro_f1"])
    return {name: scored(test, least)[name] for name in _figures(None)}


def _figures(micro_f1: float | None) -> dict[str, float | None]:
    return percents(micro_f1=micro_f1, auroc=None)


def _fusions(whole: Trial) -> Iterator[Experiment]:
    def fused(name: str, **changes: str) -> Trial:
        """The networks of the whole ensemble, as they are, under new trees."""
        card = replace(whole.card, settings=whole.card.settings | changes)
        return Trial(name, card, replace(whole.recipe, epochs=0), start=whole)

    paper = _figures(92.38) | percents(micro_precision=93.72, micro_sensitivity=91.07)
    yield Experiment("whole ensemble", [whole], paper)
    corrected = fused("corrected", fusion="corrected")
    yield Experiment("with trees that correct the networks", [corrected], _figures(None))
    alone = replace(fused("hand-crafted", fusion="hand-crafted"), start=None)
    yield Experiment("hand-made features alone", [alone], _figures(79.22))
    for channel, scores in _CHANNELS.items():
        for scheme, fusion in enumerate(("vote", "sub-models"), 1):
            trial = fused(f"{channel}-{fusion}", channels=channel, fusion=fusion)
            yield Experiment(f"{channel}, scheme {scheme}", [trial], _figures(scores[scheme - 1]))


def study(lab: Lab, budget: Budget) -> Iterator[Experiment]:
    task = next(filter(lab.has, budget.tasks), budget.tasks[-1])
    card = lab.source.databases.for_task(replace(_MODEL.card(), settings=budget.settings), task)
    whole = Trial("ensemble", card, budget.recipe or _MODEL.for_task(task).recipe)
    split = card.split if card.split.protocol == "inter" else "held-out records"
    protocol = f"{split}, {TASKS[task].database.title}"
    if task != "tianchi":
        protocol += ": not comparable"
    yield from (replace(own, protocol=protocol) for own in _fusions(whole))
    guess = partial(_commonest, lab, whole)
    yield Experiment("always the commonest labels", [], _figures(None), guess, protocol)
    for kind, added in _EXCITATIONS.items():
        title, counted = f"what {kind} excitation adds", partial(_added, kind)
        yield Experiment(title, [], {"parameters": added}, counted, "counted at full width")
