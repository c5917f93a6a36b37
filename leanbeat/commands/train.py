"""`leanbeat train`: fit a named model from fresh weights."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import Any

from deploy.artefact import BUNDLE, CHECKPOINT, FLOAT_ONNX, INT8_ONNX, resolve
from ecg.errors import InputError
from leanbeat.commands import evaluate
from leanbeat.console import page, progress
from leanbeat.source import Source
from leanbeat.workspace import REPORT, check_outputs, workspace
from train.card import Card
from train.recipes import Entry, entry


def _card(model: Entry, data: Source, args: Namespace) -> Card:
    card = data.for_task(model.card(), args.task or model.task)
    chosen = {name: v for name in ("width", "depth") if (v := getattr(args, name)) is not None}
    return replace(
        card,
        split=card.split.changed(args.protocol, args.fold),
        settings=card.settings | dict(args.set) | chosen,
        input=replace(card.input, denoise=args.denoise or card.input.denoise),
    )


def run(args: Namespace) -> dict[str, Any]:
    model = entry(args.model)
    if model.training is None:
        raise InputError(
            f"{args.model} is only there to be measured: train the same network without its "
            f"dead taps, with --model {model.architecture} --width 1"
        )
    data = Source(args.data, may_simulate=True)
    card = _card(model, data, args)
    check_outputs(args.out, CHECKPOINT)
    if any((args.out / name).exists() for name in (FLOAT_ONNX, INT8_ONNX, BUNDLE)):
        raise InputError(f"{args.out} holds the engines of another model: use another --out")

    from train.checkpoint import fresh, save_checkpoint
    from train.device import choose_device, cpu_threads
    from train.fit import Run, fit

    choose_device(args.device)
    checkpoint = fresh(card, args.seed)
    sides = data.sides(card)
    with workspace(args.out) as work, cpu_threads(args.threads):
        if args.epochs != 0:
            recipe = model.suited(model.training, card)
            recipe = replace(recipe, epochs=args.epochs or recipe.epochs)
            how = Run(args.seed, args.device, args.precision, work.state, progress=progress)
            checkpoint = fit(checkpoint, sides.train, sides.validation, recipe, how)
        save_checkpoint(checkpoint, work.staging / CHECKPOINT)
        card = checkpoint.card
        report = {"out": str(args.out), "card": card.to_dict(), "warnings": card.notices}
        if card.trained and not sides.test.simulated:
            report |= evaluate.scored(resolve(work.staging / CHECKPOINT), sides.test)
        work.write_report(report)
    return report


def show(report: dict[str, Any]) -> str:
    scores = evaluate.show(report) if "accuracy" in report else page([], report["warnings"])
    return f"In {report['out']}: {CHECKPOINT} and {REPORT}\n\n{scores}"
