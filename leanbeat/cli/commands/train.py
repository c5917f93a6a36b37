"""`leanbeat train`: fit a model from fresh weights."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from leanbeat.base.errors import InputError
from leanbeat.bench.hardware import describe_machine
from leanbeat.cli.command_line import command_line
from leanbeat.cli.commands import evaluate
from leanbeat.console import page
from leanbeat.deploy.artefact import BUNDLE, CHECKPOINT, FLOAT_ONNX, INT8_ONNX, Artefact
from leanbeat.ecg.beats import OWN
from leanbeat.ecg.card import Card
from leanbeat.pipeline import factory, job, opening
from leanbeat.pipeline.source import Source
from leanbeat.pipeline.workspace import REPORT, check_outputs
from leanbeat.train.recipes import entry, entry_for, fitted_to

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint

_OF_OURS = ("width", "depth", "set", "task", "denoise")


def _card(data: Source, args: Namespace) -> Card:
    model = entry(args.model)
    if model.training is None:
        raise InputError(
            f"{args.model} is only there to be measured: train the same network without its "
            f"dead taps, with --model {model.architecture} --width 1"
        )
    if args.weights:
        raise InputError(f"--weights goes with --model package.module:factory, not {args.model}")
    card = data.for_task(model.card(), args.task or model.task)
    chosen = {name: v for name in ("width", "depth") if (v := getattr(args, name)) is not None}
    card = replace(card, settings=card.settings | dict(args.set) | chosen)
    split = card.split.changed(args.protocol, args.fold)
    if data.is_own(card):
        card = opening.for_own_data(replace(card, task=OWN), args, data)
    elif described := opening.described(args):
        raise InputError(f"{described[0]} describes data of your own: give that with --data")
    card = replace(card, input=replace(card.input, denoise=args.denoise or card.input.denoise))
    return data.adopted(replace(card, split=split), split)


def _start(data: Source, args: Namespace) -> Checkpoint:
    if not factory.is_reference(args.model):
        card = _card(data, args)
        from leanbeat.train.checkpoint import fresh

        return fresh(card, args.seed)
    if given := [name for name in _OF_OURS if getattr(args, name)]:
        raise InputError(f"--{given[0]} is for the models of `leanbeat models`: leave it out")
    return opening.open_to_fit(args, data).checkpoint


def run(args: Namespace) -> dict[str, Any] | None:
    check_outputs(args.out, CHECKPOINT)
    if any((args.out / name).exists() for name in (FLOAT_ONNX, INT8_ONNX, BUNDLE)):
        raise InputError(f"{args.out} holds the engines of another model: use another --out")
    data, path = Source(args.data, may_simulate=True), args.out / CHECKPOINT
    if args.weights and path.exists() and args.weights.exists() and path.samefile(args.weights):
        raise InputError(f"{path} is the model being read, and would be lost: use another --out")
    checkpoint = _start(data, args)

    from leanbeat.train.checkpoint import save_checkpoint
    from leanbeat.train.device import choose_device
    from leanbeat.train.ensemble import fit_taught

    choose_device(args.device)
    card = checkpoint.card
    splits = data.splits(card) if args.epochs == 0 else data.splits_to_fit(card)
    if card.task == OWN and splits.train.simulated:
        raise InputError(
            "the simulator has no beats of this model's classes: give some with --data"
        )
    with job.fitting(args, None) as (work, how):
        if args.epochs != 0:
            recipes = entry_for(card) if card.foreign else entry(args.model)
            recipe = recipes.intra if card.split.protocol == "intra" else None
            teachers = 0 if recipe else recipes.teachers
            recipe = fitted_to(recipe or recipes.recipe, card, len(splits.train), args.epochs)
            checkpoint = fit_taught(checkpoint, *splits[:2], recipe, how, teachers)
        if work is None:
            return None
        save_checkpoint(checkpoint, work.staging / CHECKPOINT)
        card = checkpoint.card
        report = {"out": str(args.out), "card": card.to_dict(), "warnings": card.notices}
        report |= {"command": command_line(args), "hardware": describe_machine()}
        if card.trained and not splits.test.simulated:
            report |= evaluate.scored(Artefact("", "checkpoint", None, checkpoint), splits.test)
        work.write_report(report)
    return report


def show(report: dict[str, Any]) -> str:
    scores = evaluate.show(report) if "accuracy" in report else page([], report["warnings"])
    return f"In {report['out']}: {CHECKPOINT} and {REPORT}\n\n{scores}"
