"""The four MIT-BIH architectures on HPRNet's beats, under both protocols, dense and pruned."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

from leanbeat.compress.settings import Pruning
from leanbeat.ecg.splits import PROTOCOLS, Split
from leanbeat.papers.costs import costs
from leanbeat.papers.findings import Experiment, Figures
from leanbeat.papers.lab import Lab, Outcome, Trial
from leanbeat.train.recipes import MODELS, TrainingRecipe

TITLE = "Four architectures on the same beats"
RATIO = 0.9


@dataclass(frozen=True)
class Budget:
    """One loss and one optimiser for all. Each has its own width and learning rate."""

    training: TrainingRecipe
    fine_tuning_epochs: float
    models: dict[str, tuple[float, float]]


BUDGETS = {
    "reduced": Budget(
        TrainingRecipe(epochs=1.5, learning_rate=0),
        0.5,
        {
            "hprnet": (0.125, 5e-3),
            "resnet18": (0.5, 5e-3),
            "pdc-bilstm": (1.0, 5e-3),
            "spp-net": (1.0, 3e-2),
        },
    ),
    "full": Budget(
        TrainingRecipe(epochs=30, learning_rate=0),
        10,
        {
            "hprnet": (1.0, 1e-3),
            "resnet18": (1.0, 2e-3),
            "pdc-bilstm": (1.0, 4e-3),
            "spp-net": (1.0, 1e-2),
        },
    ),
}


def _trials(budget: Budget, protocol: str) -> Iterator[Trial]:
    beats = replace(MODELS["hprnet"].card(), split=Split(protocol))
    for name, (width, learning_rate) in budget.models.items():
        settings = MODELS[name].settings | {"width": width}
        card = replace(beats, architecture=MODELS[name].architecture, settings=settings)
        recipe = replace(budget.training, learning_rate=learning_rate)
        dense = Trial(f"{name}-{protocol}", card, recipe)
        yield dense
        recipe = replace(recipe, epochs=budget.fine_tuning_epochs, warm_up=0.02)
        yield Trial(f"{dense.name}-pruned", card, recipe, pruning=Pruning(RATIO), start=dense)


def study(lab: Lab, budget: Budget) -> Iterator[Experiment]:
    intra, inter = (list(_trials(budget, protocol)) for protocol in PROTOCOLS)

    @cache
    def all_costs() -> dict[str, dict[str, float | None]]:
        names = (trial.name for trial in intra)
        return dict(zip(names, costs(lab, lab.run_all(intra)), strict=True))

    def measure(pair: Sequence[Outcome]) -> Figures:
        scores = {
            f"{outcome.scores['protocol']}_{name}": outcome.scores[name]
            for outcome in pair
            for name in ("accuracy", "macro_f1")
        }
        return scores | all_costs()[pair[0].trial.name]

    for pair in zip(intra, inter, strict=True):
        title = f"{pair[0].card.architecture}, {f'ratio {RATIO}' if pair[0].pruning else 'dense'}"
        protocol = " and ".join(str(trial.card.split) for trial in pair)
        yield Experiment(title, pair, {}, measure, protocol, needs=intra)
