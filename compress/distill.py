"""Distillation: a smaller network learns from a teacher's logits as well as from the labels."""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli.main import run_as

    run_as("distill")

from dataclasses import replace

import torch

from leanbeat.base.errors import InputError
from leanbeat.base.progress import silent
from leanbeat.compress.settings import Pruning
from leanbeat.ecg.card import Card
from leanbeat.train.checkpoint import Checkpoint
from leanbeat.train.models import build
from leanbeat.train.recipes import entry

LABEL_SHARE = 0.5  # of the loss
STUDENT, STRIP_STUDENT = "convnet", "stripnet"
MOST_OF_TEACHER = 0.25  # of its parameters, in a student of the default size


def parameters(card: Card) -> int:
    with torch.device("meta"):
        return sum(tensor.numel() for tensor in build(card).parameters())


def at_width(card: Card, width: float) -> Card:
    return replace(card, settings=card.settings | {"width": width})


def suits_student(teacher: Card) -> bool:
    """Whether a default student takes its windows."""
    return not teacher.input.any_length


def _default_student(teacher: Card) -> str:
    if teacher.input.is_strip:
        return STRIP_STUDENT
    return STUDENT if suits_student(teacher) else teacher.architecture


def narrower_student(teacher: Checkpoint, width: float | None) -> Checkpoint:
    """With that share of the teacher's channels, and the weights that they had."""
    from leanbeat.compress.pruning.channels import prune_channels

    if width is not None and not 0 < width < 1:
        raise InputError(
            f"this student is a narrower copy of its teacher, so width {width:g} is out of range: "
            "give the share of its channels to keep, such as 0.5"
        )
    pruning = Pruning(1 - (width or MOST_OF_TEACHER**0.5), pattern="channel")
    student = prune_channels(teacher, pruning, None, silent)
    return replace(student, card=student.card.after("distill", teacher=teacher.card.architecture))


def student_card(teacher: Card, name: str | None, teacher_parameters: int) -> Card:
    """Of an untrained student with the teacher's windows and classes, and a quarter its size."""
    model = entry(name or _default_student(teacher)).for_task(teacher.task)
    own, given = model.input, teacher.input
    fits = own.is_strip == given.is_strip and (own.any_length or not given.any_length)
    if model.training is None or not fits:
        raise InputError(
            f"{name} cannot be trained on this model's windows: use {_default_student(teacher)}"
        )
    card = replace(teacher, architecture=model.architecture, settings=model.settings)
    adopted = tuple(step for step in teacher.steps if step.get("step") == "adopt")
    card = replace(card, trained=False, steps=adopted).after(
        "distill", teacher=teacher.architecture, **teacher.all_records()
    )
    for _ in range(12):
        if parameters(card) <= MOST_OF_TEACHER * teacher_parameters:
            break
        card = at_width(card, round(0.8 * card.settings["width"], 4))
    return card
