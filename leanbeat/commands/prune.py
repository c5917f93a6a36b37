"""`leanbeat prune`: the main job."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import Any

from bench.hardware import working_threads
from compress.settings import Pruning
from deploy.artefact import resolve
from ecg.errors import InputError
from leanbeat.console import progress
from leanbeat.ship import check_compiler, check_out, ship, show
from leanbeat.source import Source
from leanbeat.workspace import workspace
from train.card import Card
from train.recipes import Recipe, entry_for

__all__ = ["run", "show"]


def _recipe(card: Card, args: Namespace) -> Recipe | None:
    """None for no fitting."""
    from_scratch = args.schedule == "before-training"
    if not card.trained and not from_scratch:
        if args.epochs:
            raise InputError(
                f"{args.model} is untrained, so there is nothing to fine-tune: use --epochs 0, "
                "or train a model first with `leanbeat train`"
            )
        return None
    if args.epochs == 0:
        if from_scratch:
            raise InputError("before-training discards the weights, so it needs --epochs above 0")
        return None
    recipes = entry_for(card)
    recipe = recipes.training if from_scratch else recipes.fine_tuning
    if recipe is None:
        raise InputError(
            f"{args.model} is only there to be measured: use --epochs 0, or train the same network "
            f"without its dead taps, with `leanbeat train --model {card.architecture} --width 1`"
        )
    return replace(recipes.suited(recipe, card), epochs=args.epochs or recipe.epochs)


def run(args: Namespace) -> dict[str, Any]:
    pruning = Pruning(args.ratio, args.level, args.scope, args.schedule, args.first_conv_only)
    source = resolve(args.model)
    check_out(args.out, source)
    recipe = _recipe(source.described(), args)

    from compress.prune import prune_and_fit, prune_once
    from train.device import choose_device, cpu_threads
    from train.fit import Run

    choose_device(args.device)
    sides = Source(args.data, may_simulate=True).sides(source.described())
    start = source.checkpoint
    check_compiler()
    with workspace(args.out) as work, cpu_threads(args.threads or working_threads()):
        if recipe is None:
            result = prune_once(start, pruning)
        else:
            how = Run(args.seed, args.device, args.precision, work.state, progress=progress)
            result = prune_and_fit(start, pruning, sides.train, sides.validation, recipe, how)
        report = {"out": str(args.out), **ship(source, result, sides, work)}
        work.write_report(report)
    return report
