"""Why a network misses its paper's inter-patient figure, and what would close the gap."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from leanbeat.ecg.aami import FOUR_CLASSES
from leanbeat.ecg.card import Card
from leanbeat.papers import dealings
from leanbeat.papers.findings import Experiment, Figures
from leanbeat.papers.lab import Lab, Trial
from leanbeat.train.recipes import MODELS, TrainingRecipe

_BEATNET = MODELS["beatnet"]
_LEAKS = {
    "augmented before a split by record": dealings.BEFORE_RECORDS,
    "augmented before a random split": dealings.BEFORE_RANDOM,
}


@dataclass(frozen=True)
class Recipes:
    converged: TrainingRecipe
    leaking: TrainingRecipe  # of the controls that augment before the split
    # With the front end's windows: `beatnet`'s, with smaller batches where there are fewer beats.
    wearer: TrainingRecipe = replace(_BEATNET.recipe, epochs=2, batch_size=128, learning_rate=4e-3)  # noqa: RUF009
    more_people: TrainingRecipe = _BEATNET.recipe


def experiments(lab: Lab, card: Card, recipes: Recipes, paper: Figures) -> Iterator[Experiment]:
    """`card` is of the paper's network under the inter protocol."""
    figures = {"accuracy": paper["accuracy"], "averaged_accuracy": None, **paper}

    def experiment(title: str, trial: Trial) -> Experiment:
        return Experiment(f"new patients: {title}", [trial], figures)

    yield experiment("trained to convergence", Trial("converged", card, recipes.converged))
    best_epoch, dealing = replace(recipes.converged, keep_best=True), dealings.STOP_ON_TEST
    yield experiment("stopped on the test set", Trial(dealing, card, best_epoch, dealing=dealing))
    for title, dealing in _LEAKS.items():
        yield experiment(title, Trial(dealing, card, recipes.leaking, dealing=dealing))

    settings = card.settings | {"features": _BEATNET.settings["features"]}
    card = replace(card, input=_BEATNET.input, classes=FOUR_CLASSES, settings=settings)
    yield experiment("with RR intervals and the normal beat", Trial("wearer", card, recipes.wearer))
    title, dealing = "with those, and more people", dealings.MORE_PEOPLE
    found = experiment(title, Trial(dealing, card, recipes.more_people, dealing=dealing))
    if not lab.more_people():
        found = replace(found, trials=[], protocol="svdb was not beside MIT-BIH")
    yield found
