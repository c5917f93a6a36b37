"""Where a command's beats come from: MIT-BIH, or the simulator when it cannot be had."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from ecg import mitdb
from ecg.beats import Beats, mitdb_beats
from ecg.errors import Unreachable
from ecg.simulate import simulated_beats
from ecg.splits import Sides, split_beats
from ecg.windows import InputRecipe
from leanbeat.console import progress, remark
from train.card import Card

_FIX = "Download it from physionet.org/content/mitdb, and give its folder with --data."


class Source:
    """Finds the database at once, so that a problem with it shows before any long work."""

    def __init__(self, data: Path | None, *, may_simulate: bool) -> None:
        self.folder: Path | None = None
        self._cut: dict[tuple[InputRecipe, tuple[str, ...]], Beats] = {}
        try:
            self.folder = mitdb.locate(data, progress)
        except Unreachable as error:
            shared = os.environ.get("LEANBEAT_DATA")
            where = f"in LEANBEAT_DATA ({shared}) or the cache" if shared else "on this machine"
            problem = f"MIT-BIH is not {where}, and {error}."
            if not may_simulate:
                raise Unreachable(f"{problem} {_FIX}") from error
            remark(f"{problem}\nGoing on with SIMULATED beats, which give no accuracy. {_FIX}")

    def beats(self, recipe: InputRecipe, classes: tuple[str, ...]) -> Beats:
        if (recipe, classes) not in self._cut:
            self._cut[recipe, classes] = (
                mitdb_beats(self.folder, recipe, classes, progress)
                if self.folder
                else simulated_beats(recipe, classes, progress)
            )
        return self._cut[recipe, classes]

    def sides(self, card: Card) -> Sides:
        return split_beats(self.beats(card.input, card.classes), card.split)


def noise(shape: tuple[int, ...], count: int) -> np.ndarray:
    """Inputs for a model that does not say how its beats are cut."""
    return np.random.default_rng(0).standard_normal((count, *shape), np.float32)
