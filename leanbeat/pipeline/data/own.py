"""Data of the user's own: a file of windows, or a folder of annotated records."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from pathlib import Path

from leanbeat.base.errors import InputError
from leanbeat.console import progress
from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.beats import OWN, Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import mitdb, own
from leanbeat.ecg.datasets.collection import Collection
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.datasets.window_files import WindowFile, read_windows
from leanbeat.ecg.outputs import Classes
from leanbeat.ecg.splits import GIVEN, Split


class OwnData:
    def __init__(self, path: Path | None, validation: Path | None = None) -> None:
        self.path, self.validation = path, validation
        self._last: tuple[object, Beats] | None = None

    @cached_property
    def file(self) -> WindowFile | None:
        """The user's windows, if that is what --data names."""
        if self.path is None or not self.path.is_file():
            return None
        if self.path.suffix.lower() in (".hea", ".atr", ".dat"):
            raise InputError(f"--data {self.path} is not a folder: give the one that holds it")
        return read_windows(self.path)

    def serves(self, card: Card) -> bool:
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

    def folder(self, card: Card) -> Path:
        assert self.path is not None
        if card.input.cut == "given":
            problem = "does not exist" if not self.path.exists() else "is a folder"
            raise InputError(
                f"--data {self.path} {problem}, and this model takes windows that are already cut: "
                "give them as a .npz or CSV file"
            )
        return self.path if own.annotated_records(self.path) else mitdb.DATABASE.locate(self.path)

    def beats(self, card: Card) -> Beats:
        key = (OWN, card.input, card.inputs, card.output)
        if self._last is None or self._last[0] != key:
            if self.file is not None:
                self._last = key, own.file_beats(self.file, card)
            else:
                self._last = key, self._cut(card)
        return self._last[1]

    def _cut(self, card: Card) -> Beats:
        """Annotations give a beat one class. To any other output they are no labels."""
        folder, part = self.folder(card), card.output
        if isinstance(part, Classes) and part.steps == 1:
            beats = own.folder_beats(folder, card.input, card.classes, progress)
            return replace(beats, labelled_for=part)
        return own.folder_beats(folder, card.input, tuple(SYMBOLS), progress).without_labels(part)

    def validation_beats(self, card: Card) -> Beats:
        assert self.validation is not None
        if not self.validation.is_file():
            raise InputError(f"--validation {self.validation} is no file: give a file of windows")
        return own.file_beats(read_windows(self.validation), card)

    def adopted(self, card: Card, split: Split | None = None) -> Card:
        """`card`, with its split now one of the user's data, if that is new to it."""
        if not self.serves(card):
            return card
        split = Split(GIVEN) if self.validation else split or Split()
        new = replace(card, task=OWN, split=split)  # which checks that they go together
        if self.file is None:
            new = replace(new, data=own.folder_fingerprint(self.folder(card)))
        else:
            new = replace(new, data=own.file_fingerprint(self.beats(card)))
        if new.data == card.data:
            return new if self.validation else card
        return new.after("adopt") if card.trained else new
