"""`leanbeat distill`: the main job, with a smaller student in place of the pruning."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from bench.size import measure_size
from compress.distill import LABEL_SHARE, at_width, student_card
from ecg.errors import InputError
from ecg.splits import Sides
from leanbeat import job
from leanbeat.opening import open_to_fit
from leanbeat.ship import show
from leanbeat.source import Source
from train.checkpoint import Checkpoint, fresh
from train.fit import Run, fit
from train.recipes import entry_for, fitted_to

__all__ = ["run", "show"]


def run(args: Namespace) -> dict[str, Any] | None:
    data = Source(args.data, may_simulate=True)
    teacher = open_to_fit(args, data)
    if not teacher.described().trained:
        raise InputError(f"{teacher.name} is untrained, so it has nothing to teach: give weights")
    card = student_card(teacher.described(), args.student, measure_size(teacher)["parameters"])
    student = fresh(card if args.width is None else at_width(card, args.width), args.seed)

    def step(sides: Sides, run: Run) -> Checkpoint:
        if args.epochs == 0:
            return student
        recipe = fitted_to(entry_for(card).recipe, student.card, len(sides.train), args.epochs)
        lesson = job.lesson_of(teacher, sides, LABEL_SHARE, run)
        return fit(student, sides.train, sides.validation, recipe, run, lesson=lesson)

    return job.compress(args, teacher, data, step)
