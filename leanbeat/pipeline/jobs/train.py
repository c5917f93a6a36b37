"""`leanbeat train`: fit a model from fresh weights."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from leanbeat.base.errors import InputError
from leanbeat.bench.hardware import describe_machine
from leanbeat.deploy.artefact import BUNDLE, CHECKPOINT, FLOAT_ONNX, INT8_ONNX, Artefact
from leanbeat.ecg.beats import OWN
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import svdb
from leanbeat.pipeline import description, factory, opening
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.jobs import evaluate, frame
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.settings.fitting import TrainSettings
from leanbeat.train.recipes import entry, entry_for, fitted_to

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint

_OF_OURS = ("width", "depth", "set", "task", "denoise")


def _card(data: Source, settings: TrainSettings) -> Card:
    model = entry(settings.model)
    model = model.for_task(settings.task or model.task)
    if model.training is None:
        raise InputError(
            f"{settings.model} is only there to be measured: train the same network without its "
            f"dead taps, with --model {model.architecture} --width 1"
        )
    if settings.weights:
        raise InputError(
            f"--weights goes with --model package.module:factory, not {settings.model}"
        )
    card = data.databases.for_task(model.card(), settings.task or model.task)
    chosen = {name: v for name in ("width", "depth") if (v := getattr(settings, name)) is not None}
    card = replace(card, settings=card.settings | dict(settings.set) | chosen)
    split = card.split.changed(settings.protocol, settings.fold)
    if data.own.serves(card):
        card = description.for_own_data(replace(card, task=OWN), settings, data)
    elif described := description.described(settings):
        raise InputError(f"{described[0]} describes data of your own: give that with --data")
    card = replace(card, input=replace(card.input, denoise=settings.denoise or card.input.denoise))
    return data.own.adopted(replace(card, split=split), split)


def _start(data: Source, settings: TrainSettings) -> Checkpoint:
    if not factory.is_reference(settings.model):
        card = _card(data, settings)
        from leanbeat.train.checkpoint import fresh

        return fresh(card, settings.seed)
    if given := [name for name in _OF_OURS if getattr(settings, name)]:
        raise InputError(f"--{given[0]} is for the models of `leanbeat models`: leave it out")
    return opening.open_to_fit(settings, data).checkpoint


def _finished(fitted: Checkpoint, records: dict[str, list[str]], temperature: float) -> Checkpoint:
    """Its card names the records. The temperature was found with svdb, and holds only with it."""
    from leanbeat.train.calibration import calibrated

    details: dict[str, Any] = {"records": records} if records else {}
    if records.get(svdb.NAME):
        fitted, details["temperature"] = calibrated(fitted, temperature), temperature
    *earlier, last = fitted.card.steps
    return replace(fitted, card=replace(fitted.card, steps=(*earlier, last | details)))


def run(settings: TrainSettings) -> dict[str, Any] | None:
    guard = Guard.of(settings)
    guard.check_run(settings.out, CHECKPOINT)
    if any((settings.out / name).exists() for name in (FLOAT_ONNX, INT8_ONNX, BUNDLE)):
        raise InputError(f"{settings.out} holds the engines of another model: use another --out")
    data = Source.of(settings, may_simulate=True)
    checkpoint = _start(data, settings)

    from leanbeat.train.checkpoint import save_checkpoint
    from leanbeat.train.device import choose_device
    from leanbeat.train.fit import fit

    choose_device(settings.device)
    card = checkpoint.card
    splits = data.splits(card) if settings.epochs == 0 else data.splits_to_fit(card)
    if card.task == OWN and splits.train.simulated:
        raise InputError(
            "the simulator has no beats of this model's classes: give some with --data"
        )
    if settings.epochs != 0 and not splits.train.has_labels:
        raise InputError("training needs labels: give y as well as x")
    with frame.fitting(settings, guard, None) as (work, how):
        if settings.epochs != 0:
            recipes = entry_for(card) if card.foreign else entry(settings.model).for_task(card.task)
            recipe = recipes.intra if card.split.protocol == "intra" else None
            recipe = fitted_to(recipe or recipes.recipe, card, len(splits.train), settings.epochs)
            checkpoint = fit(checkpoint, splits.train, splits.validation, recipe, how)
            checkpoint = _finished(checkpoint, data.learnt_from, recipes.temperature)
        if work is None:
            return None
        save_checkpoint(checkpoint, work.staging / CHECKPOINT)
        card = checkpoint.card
        report = {"out": str(settings.out), "card": card.to_dict(), "warnings": card.notices}
        report |= {"command": settings.command_line(), "hardware": describe_machine()}
        if card.trained and splits.test.labelled:
            report |= evaluate.scored(Artefact("", "checkpoint", None, checkpoint), splits.test)
        work.write_report(report)
    return report
