"""`leanbeat distill`: the main with a smaller student in place of the pruning."""

from __future__ import annotations

from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.bench.size import measure_size
from leanbeat.compress.distill import (
    LABEL_SHARE,
    at_width,
    narrower_student,
    student_card,
)
from leanbeat.deploy.artefact import Artefact
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.jobs import frame
from leanbeat.pipeline.opening import open_to_fit
from leanbeat.settings.fitting import DistillSettings
from leanbeat.train.checkpoint import Checkpoint, fresh
from leanbeat.train.fit import Execution, fit
from leanbeat.train.recipes import entry_for, fitted_to


def _student(teacher: Artefact, settings: DistillSettings) -> Checkpoint:
    card = teacher.described()
    if not card.plain:
        if settings.student:
            raise InputError(
                f"{settings.student} takes (leads, samples) and gives one class, and "
                f"{teacher.name} does not: leave out --student, and a narrower copy will learn"
            )
        return narrower_student(teacher.trainable, settings.width)
    card = student_card(card, settings.student, measure_size(teacher)["parameters"])
    return fresh(card if settings.width is None else at_width(card, settings.width), settings.seed)


def run(settings: DistillSettings) -> dict[str, Any] | None:
    data = Source.of(settings, may_simulate=True)
    teacher = open_to_fit(settings, data)
    if not teacher.described().trained:
        raise InputError(f"{teacher.name} is untrained, so it has nothing to teach: give weights")
    student = _student(teacher, settings)
    card = student.card

    def step(splits: Splits, run: Execution) -> Checkpoint:
        if settings.epochs == 0:
            return student
        recipe = fitted_to(entry_for(card).recipe, card, len(splits.train), settings.epochs)
        teacher_logits = frame.teacher_logits_of(teacher, splits, LABEL_SHARE, run)
        return fit(
            student, splits.train, splits.validation, recipe, run, teacher_logits=teacher_logits
        )

    return frame.compress(settings, teacher, data, step)
