"""The public databases: finding or downloading one, or letting the simulator stand in."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from leanbeat.base.errors import Unreachable
from leanbeat.console import progress, remark
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets.collection import Collection
from leanbeat.ecg.datasets.cutting import task_beats
from leanbeat.ecg.datasets.tasks import TASKS, named_task
from leanbeat.ecg.simulate import simulated_beats
from leanbeat.ecg.splits import Split
from leanbeat.ecg.windows.cut import InputRecipe


class Databases:
    def __init__(self, path: Path | None, may_simulate: bool) -> None:
        self.path, self.may_simulate = path, may_simulate
        self._folders: dict[str, Path | None] = {}
        self._last: tuple[object, Beats] | None = None

    def folder(self, task: str) -> Path | None:
        """Of the task's database. None where the simulator stands in for it."""
        database = TASKS[task].database
        if database.name not in self._folders:
            try:
                self._folders[database.name] = database.locate(self.path, progress)
            except Unreachable as error:
                shared = os.environ.get("LEANBEAT_DATA")
                where = f"in LEANBEAT_DATA ({shared}) or the cache" if shared else "on this machine"
                problem = f"{database.title} is not {where}, and {error}."
                fix = (
                    f"Download it from physionet.org/content/{database.name}, "
                    "and give its folder with --data."
                )
                if not self.may_simulate:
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
            classes = wanted.database.listing(wanted.database.locate(self.path)).classes
        return replace(card, classes=classes, input=replace(card.input, **wanted.input))
