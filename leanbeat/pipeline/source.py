"""Where a command's beats come from: the user's data, a database, or else the simulator."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError, Missing, Unreachable
from leanbeat.console import progress, remark
from leanbeat.ecg.beats import OWN, Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import mitdb, own
from leanbeat.ecg.datasets.collection import Collection
from leanbeat.ecg.datasets.cutting import record_number, task_beats
from leanbeat.ecg.datasets.tasks import TASKS, Task, named_task
from leanbeat.ecg.datasets.window_files import WindowFile, read_windows
from leanbeat.ecg.records import Record, read_record
from leanbeat.ecg.simulate import simulate_record, simulated_beats, stand_in_beats
from leanbeat.ecg.splits import Split, Splits, split_beats
from leanbeat.ecg.windows.cut import InputRecipe


class Source:
    def __init__(self, data: Path | None, *, may_simulate: bool) -> None:
        self.path, self._may_simulate = data, may_simulate
        self.warnings: list[str] = []  # of what had to be assumed
        self._folders: dict[str, Path | None] = {}
        self._last: tuple[object, Beats] | None = None

    @cached_property
    def file(self) -> WindowFile | None:
        """The user's windows, if that is what --data names."""
        if self.path is None or not self.path.is_file():
            return None
        if self.path.suffix.lower() in (".hea", ".atr", ".dat"):
            raise InputError(f"--data {self.path} is not a folder: give the one that holds it")
        return read_windows(self.path)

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
                if not self._may_simulate:
                    raise Unreachable(f"{problem} {fix}") from error
                remark(f"{problem}\nGoing on with SIMULATED beats, which give no accuracy. {fix}")
                self._folders[database.name] = None
        return self._folders[database.name]

    def is_own(self, card: Card) -> bool:
        """Whether --data is the user's, and not the database of the card's task."""
        if self.path is None:
            return False
        if card.task == OWN or self.file is not None:
            return True
        database = TASKS[card.task].database
        if isinstance(database, Collection) or not own.annotated_records(self.path):
            return False
        # A part of the database is no new data to a model that was trained on the whole of it.
        return not database.claims(self.path, in_part=card.trained and not card.foreign)

    def _records(self, card: Card) -> Path:
        assert self.path is not None
        if card.input.cut == "given":
            problem = "does not exist" if not self.path.exists() else "is a folder"
            raise InputError(
                f"--data {self.path} {problem}, and this model takes windows that are already cut: "
                "give them as a .npz or CSV file"
            )
        return self.path if own.annotated_records(self.path) else mitdb.DATABASE.locate(self.path)

    def _own_beats(self, card: Card) -> Beats:
        key = (OWN, card.input, card.classes)
        if self._last is None or self._last[0] != key:
            if self.file is not None:
                self._last = key, own.file_beats(self.file, card.input, card.classes)
            else:
                folder = self._records(card)
                self._last = key, own.folder_beats(folder, card.input, card.classes, progress)
        return self._last[1]

    def adopted(self, card: Card, split: Split | None = None) -> Card:
        """`card`, with its split now one of the user's data, if that is new to it."""
        if not self.is_own(card):
            return card
        new = replace(card, task=OWN, split=split or Split())  # which checks that they go together
        if self.file is None:
            new = replace(new, data=own.folder_fingerprint(self._records(card)))
        else:
            new = replace(new, data=own.file_fingerprint(self._own_beats(card)))
        if new.data == card.data:
            return card
        return new.after("adopt") if card.trained else new

    def has_labels(self, card: Card) -> bool:
        return self.is_own(card) or (card.task != OWN and self.folder(card.task) is not None)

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

    def splits(self, card: Card) -> Splits:
        if self.is_own(card):
            return split_beats(self._own_beats(card), card.split)
        if card.task != OWN:
            return split_beats(self.beats(card.task, card.input, card.classes), card.split)
        if card.data:
            raise Missing("this model was fitted to data of your own: give that with --data")
        fix = "give its labelled windows with --data FILE, or --classes and a folder of records"
        if not self._may_simulate:
            raise Missing(f"nothing says what this model's inputs and classes are: {fix}")
        remark(f"Going on with SIMULATED beats, which give no accuracy: {fix}.")
        return split_beats(stand_in_beats(card.input, card.classes, progress), Split())

    def record_paths(self, card: Card) -> tuple[Task, dict[int, Path]]:
        """The task whose beats `splits` deals out, and its records by number, if they exist."""
        if self.is_own(card):
            folder = self._records(card)
            names = own.annotated_records(folder)
            return own.folder_task(folder, card.classes), dict(enumerate(folder / n for n in names))
        task = TASKS["aami" if card.task == OWN else card.task]
        found = None if card.task == OWN else self.folder(card.task)
        if found is None or isinstance(task.database, Collection):
            return task, {}
        return task, {record_number(name): found / name for name in task.database.records}

    def splits_to_fit(self, card: Card) -> Splits:
        """With varied copies of the training beats, where the front end cuts them."""
        splits = self.splits(card)
        if card.input.cut != "wearer" or self.file is not None or splits.train.simulated:
            return splits
        from leanbeat.ecg.augment.wearers import with_copies

        task, paths = self.record_paths(card)
        train = with_copies(splits.train, task, paths, card.input, card.split, progress)
        return splits._replace(train=train)

    def unseen(self, card: Card) -> tuple[Beats, bool]:
        """The beats to score, and whether they are external: the whole of data new to it."""
        if self.is_own(card) and self.adopted(card).data != card.data:
            return self._own_beats(card), True
        return self.splits(card).test, False

    def example_record(self, card: Card) -> tuple[Record, str]:
        """To verify a chain on, and where it is from: a record of validation beats, if any."""
        if self.file is None and self.has_labels(card):
            beats, (_, paths) = self.splits(card).validation, self.record_paths(card)
            return read_record(paths[beats.records[0]], card.input.leads), beats.source
        return simulate_record(0, 300), "simulated"

    def examples(
        self, card: Card | None, shape: tuple[int, ...], count: int
    ) -> tuple[np.ndarray, str]:
        """Windows to time or verify a model on, never test beats, and where they are from."""
        if card is None or (card.task == OWN and self.path is None):
            return np.random.default_rng(0).standard_normal((count, *shape), np.float32), "noise"
        beats, external = self.unseen(card)
        beats = beats if external else self.splits(card).validation
        return beats.spread(count).windows, beats.source
