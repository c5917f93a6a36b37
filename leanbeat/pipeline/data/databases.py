"""The public databases: finding or downloading one, or letting the simulator stand in."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError, Unreachable
from leanbeat.console import progress, remark
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import cinc2017
from leanbeat.ecg.datasets.collection import Collection
from leanbeat.ecg.datasets.cutting import task_beats
from leanbeat.ecg.datasets.tasks import TASKS, named_task
from leanbeat.ecg.simulate import simulated_beats
from leanbeat.ecg.splits import Split, Splits, split_beats, split_tenths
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
                page = cinc2017.PROJECT if database is cinc2017.COLLECTION else database.name
                fix = (
                    f"Download it from physionet.org/content/{page}, "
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
        split = card.split if wanted.by_patient else Split(holdout=card.split.holdout)
        # The card checks that these go together, before any database is read.
        recipe = replace(card.input, **wanted.input) if card.input.is_strip else card.input
        card = replace(card, task=task, classes=wanted.classes, split=split, input=recipe)
        classes = wanted.classes
        if isinstance(wanted.database, Collection) and not classes:
            classes = wanted.database.listing(wanted.database.locate(self.path)).classes
        return replace(card, classes=classes, input=replace(card.input, **wanted.input))

    def splits(self, card: Card) -> Splits:
        beats = self.beats(card.task, card.input, card.classes)
        database, folder = TASKS[card.task].database, self.folder(card.task)
        if isinstance(database, Collection) and folder:
            tenths = [record.tenth for record in database.listing(folder).records]
            if None not in tenths:
                return split_tenths(beats, np.array(tenths), database.tested_tenths, card.split)
        return split_beats(beats, card.split)

    def unseen(self, card: Card) -> Beats:
        """Its test side; but where cards name their records, all those that it does not name."""
        database = TASKS[card.task].database
        learnt = card.records_of(database.name)
        if not (isinstance(database, Collection) and learnt and self.folder(card.task)):
            return self.splits(card).test
        beats = self.beats(card.task, card.input, card.classes)
        new = [database.record_name.format(n) not in learnt for n in beats.records.tolist()]
        if not any(new):
            raise InputError(
                f"this model learnt from all {len(new):,} of these records: give some others"
            )
        return beats[np.array(new)]
