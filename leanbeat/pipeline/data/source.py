"""A model's training, validation and test beats, from whichever data its card calls for."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError, Missing
from leanbeat.console import progress, remark
from leanbeat.ecg.beats import OWN, Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import own, svdb
from leanbeat.ecg.datasets.collection import Collection
from leanbeat.ecg.datasets.cutting import record_number
from leanbeat.ecg.datasets.tasks import TASKS, Task
from leanbeat.ecg.simulate import stand_in_beats
from leanbeat.ecg.splits import GIVEN, Split, Splits, split_beats
from leanbeat.pipeline.data.databases import Databases
from leanbeat.pipeline.data.own import OwnData
from leanbeat.settings.shared import FitSettings


class Source:
    """`data` is what --data names."""

    def __init__(
        self, data: Path | None, *, may_simulate: bool, validation: Path | None = None
    ) -> None:
        if validation and not (data and data.is_file()):
            raise InputError("--validation goes with --data, and both must be files of windows")
        self.own, self.databases = OwnData(data, validation), Databases(data, may_simulate)
        self.warnings: list[str] = []  # of what had to be assumed
        self.learnt_from: dict[str, list[str]] = {}  # records by database, from `splits_to_fit`

    @staticmethod
    def of(settings: FitSettings, *, may_simulate: bool) -> Source:
        return Source(settings.data, may_simulate=may_simulate, validation=settings.validation)

    def has_labels(self, card: Card) -> bool:
        """Whether there are windows to score it on."""
        if self.own.serves(card):
            return self.unseen(card)[0].has_labels
        return card.task != OWN and self.databases.folder(card.task) is not None

    def _own_splits(self, card: Card) -> Splits:
        if self.own.validation is not None:
            train, validation = self.own.beats(card), self.own.validation_beats(card)
            trained_on = {hash(window.tobytes()) for window in train.windows}
            if shared := sum(hash(own.tobytes()) in trained_on for own in validation.windows):
                self.warnings.append(
                    f"OVERLAP: {shared:,} of the {len(validation):,} validation windows are "
                    "training windows too, so the scores flatter."
                )
            return Splits(train, validation, validation)
        if card.split.protocol != GIVEN:
            return split_beats(self.own.beats(card), card.split)
        splits = split_beats(self.own.beats(card), Split())  # it has been trained on all of them
        return splits._replace(test=splits.test.without_labels(card.output))

    def splits(self, card: Card) -> Splits:
        if self.own.serves(card):
            return self._own_splits(card)
        if card.task != OWN:
            splits = self.databases.splits(card)
            if min(map(len, splits)) < 2:
                raise InputError(f"{sum(map(len, splits))} records are too few to split: give more")
            return splits
        if card.data:
            raise Missing("this model was fitted to data of your own: give that with --data")
        fix = "give its labelled windows with --data FILE, or --classes and a folder of records"
        if not self.databases.may_simulate:
            raise Missing(f"nothing says what this model's inputs and classes are: {fix}")
        remark(f"Going on with SIMULATED beats, which give no accuracy: {fix}.")
        beats = stand_in_beats(card.input, card.classes, progress)
        return split_beats(beats.without_labels(card.output) if card.outputs else beats, Split())

    def record_paths(self, card: Card) -> tuple[Task, dict[int, Path]]:
        """The task whose beats `splits` deals out, and its records by number, if they exist."""
        if self.own.serves(card):
            folder = self.own.folder(card)
            names = own.annotated_records(folder)
            return own.folder_task(folder, card.classes), dict(enumerate(folder / n for n in names))
        task = TASKS["aami" if card.task == OWN else card.task]
        found = None if card.task == OWN else self.databases.folder(card.task)
        if found is None or isinstance(task.database, Collection):
            return task, {}
        return task, {record_number(name): found / name for name in task.database.records}

    def splits_to_fit(self, card: Card) -> Splits:
        """With varied copies of the training beats, where the front end cuts them.

        The inter protocol adds svdb's people and nstdb's noise, if they lie beside MIT-BIH.
        """
        splits = self.splits(card)
        if not card.input.by_wearer or self.own.file is not None or splits.train.simulated:
            return splits
        from leanbeat.ecg.augment.wearers import with_copies

        task, paths = self.record_paths(card)
        more, noises = {}, {}
        if card.split.protocol == "inter" and not self.own.serves(card):
            folder = next(iter(paths.values())).parent
            more, noises = svdb.records_beside(folder), svdb.noise_beside(folder)
            if not more or not noises:
                remark(
                    "The shipped beatnet also learnt from svdb and nstdb. To do so, download them "
                    f"from physionet.org into folders of those names beside {folder}."
                )
            self.learnt_from = {
                task.database.name: [str(n) for n in np.unique(splits.train.records)],
                svdb.NAME: [str(number) for number in more],
                svdb.NOISE_NAME: sorted({channel[:-1] for channel in noises}),
            }
        recorded = list(noises.values())
        train = with_copies(
            splits.train, task, paths, card.input, card.split, progress, more, recorded
        )
        return splits._replace(train=train)

    def unseen(self, card: Card) -> tuple[Beats, bool]:
        """The beats to score, and whether they are external: the whole of data new to it."""
        if self.own.serves(card) and self.own.adopted(card).data != card.data:
            return self.own.beats(card), True
        if self.own.serves(card) or card.task == OWN:
            return self.splits(card).test, False
        return self.databases.unseen(card), False
