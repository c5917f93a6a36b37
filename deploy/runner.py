"""The one call that every artefact answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.base.progress import Progress, tracked
from leanbeat.deploy.native.runtime.engine import join
from leanbeat.ecg.card import Card
from leanbeat.ecg.outputs import split_outputs
from leanbeat.ecg.windows.cut import MAX_SAMPLES, MIN_SAMPLES
from leanbeat.ecg.windows.ragged import even_batches

BATCH = 256  # the most beats that an engine is given at once, which bounds its memory
_FLOAT = np.dtype(np.float32)

Call = Callable[[np.ndarray], Any]
Shapes = Sequence[tuple[int, ...]]


class Runner(ABC):
    """float32 inputs to outputs, each in the source model's own shape: for the usual classifier,
    (batch, leads, samples) -> logits (batch, classes).

    A model with several inputs takes an array for each of `input_shapes`, or all of them joined
    back to back, as `input_shape` says. One with several outputs gives a tuple.
    """

    def __init__(
        self,
        card: Card | None,
        input_shape: tuple[int, ...],
        fixed_batch: int = 0,
        input_shapes: Shapes = (),
        output_shapes: Shapes = (),
    ) -> None:
        self._card, self._fixed_batch = card, fixed_batch
        self.input_shape, self.input_shapes = input_shape, tuple(input_shapes) or (input_shape,)
        self.output_shapes = tuple(output_shapes)

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The name of each logit, if the model says."""
        return self._card.classes if self._card else None

    @property
    def any_length(self) -> bool:
        """Whether its beats may have other lengths than that in `input_shape`."""
        return self._card is not None and self._card.input.any_length

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Of beats that are not of the usual shape."""
        wanted = ", ".join(map(str, self.input_shapes[0]))
        if self.any_length:
            leads = self.input_shape[0]
            if len(shape) == 3 and shape[1] == leads and MIN_SAMPLES <= shape[2] <= MAX_SAMPLES:
                return
            wanted = f"{leads}, {MIN_SAMPLES} to {MAX_SAMPLES}"
        if len(self.input_shapes) > 1:
            raise InputError(
                f"the beats have shape {shape}: give (batch, 1, {self.input_shape[1]}), "
                f"or an array for each of {self.input_shapes}"
            )
        raise InputError(f"the beats have shape {shape}: give (batch, {wanted})")

    @abstractmethod
    def _run(self, beats: np.ndarray) -> np.ndarray:
        """Their rows. `beats` is contiguous float32 of the right shape: 1 to BATCH of them, or
        the fixed count."""

    def _filled(self, beats: np.ndarray) -> np.ndarray:
        if self._fixed_batch <= len(beats):
            return self._run(beats)
        return self._run(np.resize(beats, (self._fixed_batch, *beats.shape[1:])))[: len(beats)]

    def rows(self, beats: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """(batch, size): all the outputs for each beat, flattened, back to back."""
        # A small model is quicker than most of NumPy's functions, so the usual call needs few.
        try:
            if others:
                beats = join((beats, *others), self.input_shapes)
            elif type(beats) is not np.ndarray or beats.dtype != _FLOAT or not beats.flags.carray:
                beats = np.require(beats, np.float32, ("C", "W", "E", "A"))
        except (TypeError, ValueError) as error:
            raise InputError(f"the beats are not arrays of numbers that fit: {error}") from error
        if beats.shape[1:] != self.input_shape:
            if beats.ndim and (beats.shape[1:],) == self.input_shapes:
                beats = beats.reshape(len(beats), *self.input_shape)
            else:
                self._check_shape(beats.shape)
        if 0 in np.isfinite(beats).tobytes():
            raise InputError("the beats hold NaN or infinity: leave those beats out or fill them")
        if len(beats) == 0:
            return self._filled(np.zeros((1, *self.input_shape), np.float32))[:0]
        most = self._fixed_batch or BATCH
        if len(beats) <= most:
            return self._filled(beats)
        return np.concatenate(
            [self._filled(beats[i : i + most]) for i in range(0, len(beats), most)]
        )

    def __call__(self, beats: np.ndarray, *others: np.ndarray) -> Any:
        """An array, or a tuple of them if the model has several outputs."""
        rows = self.rows(beats, *others)
        if self.output_shapes in ((), (rows.shape[1:],)):
            return rows
        return split_outputs(rows, self.output_shapes)

    def _bind(self, batch: int) -> Call:
        return self

    def bound(self, batch: int) -> Call:
        """This engine at its quickest, for benchmarks: one thread's call, for just `batch` beats
        of `input_shape`. It may check nothing. It gives rows, or outputs in their own shapes."""
        return self._bind(batch) if self._fixed_batch in (0, batch) else self


def run_all(runner: Runner, windows: np.ndarray, task: str, progress: Progress) -> np.ndarray:
    """The rows of `windows`, which may differ in length: see `ecg.windows.ragged`."""
    batches = list(even_batches(windows, BATCH))
    rows = [
        runner.rows(windows[chosen, :, :length])
        for chosen, length in tracked(batches, task, progress)
    ]
    return np.concatenate(rows)[np.argsort(np.concatenate([chosen for chosen, _ in batches]))]
