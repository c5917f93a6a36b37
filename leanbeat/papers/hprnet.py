"""HPRNet's study: cross-validation, pruning levels and ratios, depth, backbones, and INCART."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch

from leanbeat.compress.pruning.prunable import prunable
from leanbeat.compress.settings import Pruning
from leanbeat.ecg.card import Card
from leanbeat.ecg.splits import FOLDS, Split
from leanbeat.papers.costs import costs
from leanbeat.papers.findings import Experiment, Figures, percents
from leanbeat.papers.hprnet_plots import draw
from leanbeat.papers.lab import Lab, Outcome, Trial
from leanbeat.train.checkpoint import Checkpoint
from leanbeat.train.models import build
from leanbeat.train.recipes import MODELS, TrainingRecipe

TITLE = "HPRNet (Huang et al., Frontiers in Physiology 17:1800941, 2026)"
RATIO = 0.9


@dataclass(frozen=True)
class Budget:
    width: float
    training: TrainingRecipe
    pruning: Pruning
    after_pruning: TrainingRecipe
    ablation_folds: int  # with 0, there are only the five folds of the headline


_PAPER = TrainingRecipe(
    epochs=30,
    learning_rate=1e-3,
    weight_decay=0,
    warm_up=0,
    class_weight_power=0,
    optimizer="adam",
    decay="plateau",
)
BUDGETS = {
    "reduced": Budget(
        0.125,
        TrainingRecipe(epochs=1.5, learning_rate=5e-3),
        Pruning(RATIO),
        TrainingRecipe(epochs=0.3, learning_rate=3e-3, warm_up=0.02),
        ablation_folds=1,
    ),
    "shipped": Budget(
        MODELS["hprnet"].settings["width"],
        TrainingRecipe(epochs=2, learning_rate=3e-3, class_weight_power=-0.15, draw_power=0.4),
        Pruning(RATIO, scope="global"),
        TrainingRecipe(0.75, 1.5e-3, warm_up=0.02, class_weight_power=-0.25, draw_power=0.4),
        ablation_folds=0,
    ),
    # The paper does not say when it prunes, and argues against retraining afterwards.
    "full": Budget(1.0, _PAPER, Pruning(RATIO, "both", "layer", "before-training"), _PAPER, FOLDS),
}

_HEADLINE = percents(accuracy=98.97, macro_f1=92.05)
_HEADLINE |= percents(macro_precision=94.63, macro_sensitivity=89.89)
_BY_CLASS = percents(f1_N=99.53, f1_S=87.47, f1_V=97.58, f1_F=83.62)
_DENOISED = percents(accuracy=98.86, macro_f1=91.15)
_BACKBONES = {"plain": 74.79, "no-skip": 94.25}
# Accuracy, and parameters after pruning.
_DEPTHS = {
    3: (98.63, 13_166_219),
    4: (98.97, 19_110_641),
    5: (98.84, 25_055_063),
    6: (98.67, 30_999_485),
    7: (98.64, 36_943_907),
}
# Accuracy, macro-F1, parameters, and milliseconds a beat.
_LEVELS = {
    None: (98.78, 89.38, 190_738_856, 54.5),
    "network": (98.96, 91.63, 190_730_981, 51.1),
    "block": (98.12, 86.02, 19_118_504, 34.6),
    "both": (98.97, 92.05, 19_110_641, 31.2),
}
_RATIOS = (98.78, 98.96, 98.88, 98.90, 98.82, 98.86, 98.84, 98.86, 98.97)  # from 0.1 to 0.9
_INCART = {
    "incart-binary": ("INCART, normal or not", percents(accuracy=98.41, macro_f1=91.98)),
    "incart-aami": ("INCART, three classes", percents(accuracy=98.32, macro_f1=79.09)),
}


def published_parameters(depth: int, level: str | None) -> int:
    """What pruning each layer leaves of the network as the paper counts it."""
    card = MODELS["hprnet-published"].card()
    card = replace(card, settings=card.settings | {"depth": depth})
    with torch.device("meta"):
        model = Checkpoint(build(card), card)
    pruned = prunable(model, Pruning(RATIO, level).groups) if level else ()
    sizes = {name: tensor.numel() for name, tensor in model.network.named_parameters()}
    return sum(sizes.values()) - sum(round(RATIO * sizes[name]) for name in pruned)


@dataclass(frozen=True)
class _Trials:
    budget: Budget

    def card(self, **settings: Any) -> Card:
        card = MODELS["hprnet"].card()
        return replace(card, settings=card.settings | {"width": self.budget.width} | settings)

    def dense(self, name: str, card: Card, folds: int = 0) -> list[Trial]:
        splits = (Split(fold=fold) for fold in range(folds or self.budget.ablation_folds))
        return [
            Trial(f"{name}-fold-{s.fold}", replace(card, split=s), self.budget.training)
            for s in splits
        ]

    def pruned(self, dense: list[Trial], **changes: Any) -> list[Trial]:
        pruning = replace(self.budget.pruning, **changes)
        return [
            Trial(
                f"{trial.name}-{pruning.level}-{pruning.ratio:g}",
                trial.card,
                self.budget.after_pruning,
                pruning=pruning,
                start=None if pruning.schedule == "before-training" else trial,
            )
            for trial in dense
        ]

    def without_shortcuts(self) -> _Trials:
        """At a higher rate, such a stack strays too far from the identity that it starts near."""
        training, after = (
            replace(own, learning_rate=min(own.learning_rate, 1e-3))
            for own in (self.budget.training, self.budget.after_pruning)
        )
        return _Trials(replace(self.budget, training=training, after_pruning=after))

    def usual(self, folds: int = 0) -> list[Trial]:
        return self.dense("depth-4", self.card(), folds)


def _counted(depth: int) -> Callable[[Sequence[Outcome]], Figures]:
    return lambda _: {"parameters": published_parameters(depth, "both")}


def _levels(lab: Lab, trials: _Trials) -> Iterator[Experiment]:
    dense = trials.usual()
    groups = {level: trials.pruned(dense, level=level) if level else dense for level in _LEVELS}
    timed = [group[0] for group in groups.values()]

    @cache
    def native_us() -> dict[str | None, float | None]:
        found = costs(lab, lab.run_all(timed))
        return {level: cost["native_us"] for level, cost in zip(groups, found, strict=True)}

    def measure(level: str | None, _: Sequence[Outcome]) -> Figures:
        before, after = native_us()[None], native_us()[level]
        speedup = before / after if before and after else None
        return {"parameters": published_parameters(4, level), "speedup": speedup}

    for level, (accuracy, macro_f1, parameters, paper_ms) in _LEVELS.items():
        paper = percents(accuracy=accuracy, macro_f1=macro_f1)
        paper |= {"parameters": parameters, "speedup": round(_LEVELS[None][3] / paper_ms, 2)}
        title = f"Table 10, pruning: {level or 'none'}"
        yield Experiment(title, groups[level], paper, partial(measure, level), needs=timed)


def _designs(trials: _Trials) -> Iterator[Experiment]:
    for depth, (accuracy, parameters) in _DEPTHS.items():
        own = trials.pruned(trials.dense(f"depth-{depth}", trials.card(depth=depth)))
        paper = percents(accuracy=accuracy) | {"parameters": parameters}
        yield Experiment(f"Table 9, depth {depth}", own, paper, _counted(depth))
    gently = trials.without_shortcuts()
    for backbone, accuracy in _BACKBONES.items():
        own = gently.pruned(gently.dense(backbone, gently.card(backbone=backbone)))
        yield Experiment(f"Table 8, {backbone}", own, percents(accuracy=accuracy, macro_f1=None))
    card = trials.card()
    denoised = trials.dense("denoised", replace(card, input=replace(card.input, denoise="sym8")))
    yield Experiment("denoised with sym8", trials.pruned(denoised), _DENOISED)


def study(lab: Lab, budget: Budget) -> Iterator[Experiment]:
    trials = _Trials(budget)
    dense = trials.usual(FOLDS)
    folds = trials.pruned(dense)

    def plots(outcomes: Sequence[Outcome]) -> Figures:
        draw(lab, lab.run(dense[0]), outcomes)
        return {}

    yield Experiment(f"pruned at {RATIO}", folds, _HEADLINE, plots, needs=dense[:1])
    yield Experiment(f"pruned at {RATIO}, by class", folds, _BY_CLASS)
    if not budget.ablation_folds:
        yield Experiment("before pruning", dense, percents(accuracy=98.78, macro_f1=89.38))
        return
    yield from _levels(lab, trials)
    for tenths, accuracy in enumerate(_RATIOS, 1):
        own = trials.pruned(trials.usual(), ratio=tenths / 10)
        paper = percents(accuracy=accuracy, macro_f1=None)
        yield Experiment(f"Table 11, ratio {tenths / 10}", own, paper)
    yield from _designs(trials)
    for task, (title, paper) in _INCART.items():
        if lab.has(task):
            card = lab.source.databases.for_task(trials.card(), task)
            yield Experiment(title, trials.pruned(trials.dense(task, card)), paper)
        else:
            yield Experiment(title, [], paper, protocol="the database was not at hand")
