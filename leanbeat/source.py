"""Where a command's beats come from: a database, or the simulator when it cannot be had."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from ecg.beats import Beats
from ecg.collection import Collection
from ecg.cutting import task_beats
from ecg.errors import Unreachable
from ecg.simulate import simulated_beats
from ecg.splits import Sides, Split, split_beats
from ecg.tasks import TASKS, named_task
from ecg.windows import InputRecipe
from leanbeat.console import progress, remark
from train.card import Card


class Source:
    def __init__(self, data: Path | None, *, may_simulate: bool) -> None:
        self._data, self._may_simulate = data, may_simulate
        self._folders: dict[str, Path | None] = {}
        self._last: tuple[object, Beats] | None = None

    def folder(self, task: str) -> Path | None:
        """Of the task's database. None where the simulator stands in for it."""
        database = TASKS[task].database
        if database.name not in self._folders:
            try:
                self._folders[database.name] = database.locate(self._data, progress)
            except Unreachable as error:
                shared = os.environ.get("LEANBEAT_DATA")
                where = f"in LEANBEAT_DATA ({shared}) or the cache" if shared else "on this machine"
                problem = f"{database.title} is not {where}, and {error}."
                fix = (
                    f"Download it from physionet.org/content/{database.name}, "
                    "and give its folder with --data."
                )
                if not self._may_simulate:
                    raise Unreachable(f"{problem} {fix}") from error
                remark(f"{problem}\nGoing on with SIMULATED beats, which give no accuracy. {fix}")
                self._folders[database.name] = None
        return self._folders[database.name]

    def beats(self, task: str, recipe: InputRecipe, classes: tuple[str, ...]) -> Beats:
        if self._last is None or self._last[0] != (task, recipe, classes):
            folder = self.folder(task)
            beats = (
                task_beats(TASKS[task], folder, recipe, classes, progress)
                if folder
                else simulated_beats(TASKS[task], recipe, classes, progress)
            )
            self._last = (task, recipe, classes), beats
        return self._last[1]

    def for_task(self, card: Card, task: str) -> Card:
        """`card` with the classes, leads and rate of another task."""
        if task == card.task:
            return card
        wanted = named_task(task)
        classes = wanted.classes
        split = card.split if wanted.by_patient else Split(holdout=card.split.holdout)
        # The card checks that these go together, before any database is read.
        card = replace(card, task=task, classes=classes, split=split)
        if isinstance(wanted.database, Collection):
            classes = wanted.database.listing(wanted.database.locate(self._data)).classes
        return replace(card, classes=classes, input=replace(card.input, **wanted.input))

    def sides(self, card: Card) -> Sides:
        return split_beats(self.beats(card.task, card.input, card.classes), card.split)


def noise(shape: tuple[int, ...], count: int) -> np.ndarray:
    """Inputs for a model that does not say how its beats are cut."""
    return np.random.default_rng(0).standard_normal((count, *shape), np.float32)
