"""`leanbeat quantize`: the main job without the pruning."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from leanbeat.base.errors import InputError
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.jobs import frame
from leanbeat.pipeline.opening import open_to_fit
from leanbeat.settings.fitting import QuantizeSettings
from leanbeat.train.recipes import entry_for, fitted_to

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint
    from leanbeat.train.fit import Execution


def run(settings: QuantizeSettings) -> dict[str, Any] | None:
    data = Source.of(settings, may_simulate=True)
    source, recipe = open_to_fit(settings, data), None
    if settings.epochs or (settings.qat and settings.epochs is None):
        card = source.trainable.card
        recipe = entry_for(card).fine_tuning
        if recipe is None or not card.trained:
            raise InputError(f"{source.name} is untrained: leave out --qat and --epochs")

    def step(splits: Splits, run: Execution) -> Checkpoint:
        from leanbeat.compress.int8.qat import fit_rounded

        assert recipe is not None
        teacher_logits = (
            None if splits.train.labelled else frame.teacher_logits_of(source, splits, 0, run)
        )
        fitted = fitted_to(recipe, source.trainable.card, len(splits.train), settings.epochs)
        return fit_rounded(
            source.trainable, splits.train, splits.validation, fitted, run, teacher_logits
        )

    return frame.compress(settings, source, data, step if recipe else None, settings.keep_float)
