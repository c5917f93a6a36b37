"""`leanbeat quantize`: the main job without the pruning."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from ecg.errors import InputError
from ecg.splits import Sides
from leanbeat import job
from leanbeat.opening import open_to_fit
from leanbeat.ship import show
from leanbeat.source import Source
from train.recipes import entry_for, fitted_to

if TYPE_CHECKING:
    from train.checkpoint import Checkpoint
    from train.fit import Run

__all__ = ["run", "show"]


def run(args: Namespace) -> dict[str, Any] | None:
    data = Source(args.data, may_simulate=True)
    source, recipe = open_to_fit(args, data), None
    if args.epochs or (args.qat and args.epochs is None):
        card = source.checkpoint.card
        recipe = entry_for(card).fine_tuning
        if recipe is None or not card.trained:
            raise InputError(f"{source.name} is untrained: leave out --qat and --epochs")

    def step(sides: Sides, run: Run) -> Checkpoint | None:
        from compress.rounding import fit_rounded

        if recipe is None:
            return None
        lesson = job.lesson_of(source, sides, 0, run) if sides.train.simulated else None
        fitted = fitted_to(recipe, source.described(), len(sides.train), args.epochs)
        return fit_rounded(source.checkpoint, sides.train, sides.validation, fitted, run, lesson)

    return job.compress(args, source, data, step)
