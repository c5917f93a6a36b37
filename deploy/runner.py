"""The one call that every artefact answers."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ecg.errors import InputError
from ecg.progress import Progress, tracked
from train.card import Card

BATCH = 256  # the most beats that an engine is given at once, which bounds its memory


class Runner(ABC):
    """float32 (batch, leads, samples) -> logits (batch, classes)."""

    def __init__(self, card: Card | None, input_shape: tuple[int, ...]) -> None:
        self._card = card
        self.input_shape = input_shape

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The name of each logit, if the model says."""
        return self._card.classes if self._card else None

    @abstractmethod
    def _run(self, beats: np.ndarray) -> np.ndarray:
        """`beats` is contiguous float32 of the right shape, 1 to BATCH of them."""

    def __call__(self, beats: np.ndarray) -> np.ndarray:
        try:
            beats = np.require(beats, np.float32, ("C", "W", "E"))
        except (TypeError, ValueError) as error:
            raise InputError(f"the beats are not an array of numbers: {error}") from error
        if beats.shape[1:] != self.input_shape:
            wanted = ", ".join(map(str, self.input_shape))
            raise InputError(f"the beats have shape {beats.shape}: give (batch, {wanted})")
        if not np.isfinite(beats).all():
            raise InputError("the beats hold NaN or infinity: leave those beats out or fill them")
        if len(beats) == 0:
            return self._run(np.zeros((1, *self.input_shape), np.float32))[:0]
        if len(beats) <= BATCH:
            return self._run(beats)
        return np.concatenate(
            [self._run(beats[i : i + BATCH]) for i in range(0, len(beats), BATCH)]
        )


def run_all(runner: Runner, windows: np.ndarray, task: str, progress: Progress) -> np.ndarray:
    starts = tracked(range(0, len(windows), BATCH), task, progress)
    return np.concatenate([runner(windows[start : start + BATCH]) for start in starts])
