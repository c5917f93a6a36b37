"""A fit that learns from the mean of several fits like itself, so that it owes less to chance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from leanbeat.ecg.beats import Beats
from leanbeat.train.checkpoint import Checkpoint, fresh
from leanbeat.train.fit import Execution, TeacherLogits, fit, predict
from leanbeat.train.recipes import TrainingRecipe

_LABEL_SHARE = 0.1


def fit_taught(
    start: Checkpoint,
    train: Beats,
    validation: Beats,
    recipe: TrainingRecipe,
    run: Execution,
    teachers: int,
) -> Checkpoint:
    """With no teachers, a plain fit."""
    said = []
    for seed in np.random.default_rng(run.seed).integers(2**31, size=teachers).tolist():
        fitted = fit(fresh(start.card, seed), train, validation, recipe, replace(run, seed=seed))
        said.append([predict(fitted.network, b.windows, run.progress) for b in (train, validation)])
    teacher_logits = None
    if said:
        first, second = (np.mean(logits, axis=0) for logits in zip(*said, strict=True))
        teacher_logits = TeacherLogits(first, second, _LABEL_SHARE)
    return fit(start, train, validation, recipe, run, teacher_logits=teacher_logits)
