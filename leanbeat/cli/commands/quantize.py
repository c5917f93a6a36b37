"""`leanbeat quantize`: the main job without the pruning."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from leanbeat.base.errors import InputError
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline import job
from leanbeat.pipeline.opening import open_to_fit
from leanbeat.pipeline.ship import show
from leanbeat.pipeline.source import Source
from leanbeat.train.recipes import entry_for, fitted_to

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint
    from leanbeat.train.fit import Execution

__all__ = ["run", "show"]


def run(args: Namespace) -> dict[str, Any] | None:
    data = Source(args.data, may_simulate=True)
    source, recipe = open_to_fit(args, data), None
    if args.epochs or (args.qat and args.epochs is None):
        card = source.checkpoint.card
        recipe = entry_for(card).fine_tuning
        if recipe is None or not card.trained:
            raise InputError(f"{source.name} is untrained: leave out --qat and --epochs")

    def step(splits: Splits, run: Execution) -> Checkpoint | None:
        from leanbeat.compress.int8.qat import fit_rounded

        if recipe is None:
            return None
        teacher_logits = (
            job.teacher_logits_of(source, splits, 0, run) if splits.train.simulated else None
        )
        fitted = fitted_to(recipe, source.described(), len(splits.train), args.epochs)
        return fit_rounded(
            source.checkpoint, splits.train, splits.validation, fitted, run, teacher_logits
        )

    return job.compress(args, source, data, step)
