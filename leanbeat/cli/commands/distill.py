"""`leanbeat distill`: the main job, with a smaller student in place of the pruning."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.bench.size import measure_size
from leanbeat.compress.distill import LABEL_SHARE, at_width, student_card
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline import job
from leanbeat.pipeline.opening import open_to_fit
from leanbeat.pipeline.ship import show
from leanbeat.pipeline.source import Source
from leanbeat.train.checkpoint import Checkpoint, fresh
from leanbeat.train.fit import Execution, fit
from leanbeat.train.recipes import entry_for, fitted_to

__all__ = ["run", "show"]


def run(args: Namespace) -> dict[str, Any] | None:
    data = Source(args.data, may_simulate=True)
    teacher = open_to_fit(args, data)
    if not teacher.described().trained:
        raise InputError(f"{teacher.name} is untrained, so it has nothing to teach: give weights")
    card = student_card(teacher.described(), args.student, measure_size(teacher)["parameters"])
    student = fresh(card if args.width is None else at_width(card, args.width), args.seed)

    def step(splits: Splits, run: Execution) -> Checkpoint:
        if args.epochs == 0:
            return student
        recipe = fitted_to(entry_for(card).recipe, student.card, len(splits.train), args.epochs)
        teacher_logits = job.teacher_logits_of(teacher, splits, LABEL_SHARE, run)
        return fit(
            student, splits.train, splits.validation, recipe, run, teacher_logits=teacher_logits
        )

    return job.compress(args, teacher, data, step)
