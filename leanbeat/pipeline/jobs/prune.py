"""`leanbeat prune`: the main job."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from leanbeat.base.errors import InputError
from leanbeat.ecg.card import Card
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.jobs import frame
from leanbeat.pipeline.opening import open_to_fit
from leanbeat.settings.fitting import PruneSettings
from leanbeat.train.recipes import TrainingRecipe, entry_for, fitted_to

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint
    from leanbeat.train.fit import Execution


def _recipe(name: str, card: Card, settings: PruneSettings) -> TrainingRecipe | None:
    """None for no fitting."""
    from_scratch = settings.schedule == "before-training"
    if not card.trained and not from_scratch:
        if settings.epochs:
            fix = "give its --weights" if card.foreign else "train a model with `leanbeat train`"
            raise InputError(
                f"{name} is untrained, so there is nothing to fine-tune: use --epochs 0, or {fix}"
            )
        return None
    if settings.epochs == 0:
        if from_scratch:
            raise InputError("before-training discards the weights, so it needs --epochs above 0")
        return None
    recipes = entry_for(card)
    recipe = recipes.training if from_scratch else recipes.fine_tuning
    if recipe is None:
        raise InputError(
            f"{name} is only there to be measured: use --epochs 0, or train the same network "
            f"without its dead taps, with `leanbeat train --model {card.architecture} --width 1`"
        )
    return recipe


def run(settings: PruneSettings) -> dict[str, Any] | None:
    pruning, data = settings.pruning(), Source.of(settings, may_simulate=True)
    source = open_to_fit(settings, data)
    start = source.trainable
    recipe = _recipe(source.name, start.card, settings)
    if settings.first_conv_only and start.card.foreign:
        raise InputError(f"the blocks of {source.name} are not known: leave out --first-conv-only")

    def step(splits: Splits, run: Execution) -> Checkpoint:
        from leanbeat.compress.prune import prune_and_fit, prune_once

        if recipe is None:
            return prune_once(start, pruning, splits.train, run)
        fitted = fitted_to(recipe, start.card, len(splits.train), settings.epochs)
        return prune_and_fit(start, pruning, splits.train, splits.validation, fitted, run)

    return frame.compress(settings, source, data, step, settings.keep_float)
