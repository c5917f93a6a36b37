"""What the runtimes that the native engine is measured against share."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.deploy.runner import Call, Runner
from leanbeat.ecg.windows.inputs import split

_ALIGNMENT = 64  # bytes. XNNPACK may also read a little past the end of an array.


class Unsupported(InputError):
    def __init__(self, peer: str, reason: str) -> None:
        super().__init__(f"{peer} cannot run this model ({reason}): leave it out with --engines")
        self.peer, self.reason = peer, reason


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    room = np.zeros(math.prod(shape) + 2 * _ALIGNMENT // 4, np.float32)
    start = -room.ctypes.data % _ALIGNMENT // 4
    return room[start : start + math.prod(shape)].reshape(shape)


class Buffers:
    """Arrays that a runtime is told of once, and then reads and writes in place."""

    def __init__(self, runner: Runner, batch: int) -> None:
        self._runner, self._batch = runner, batch
        self.inputs = [_aligned((batch, *shape)) for shape in runner.input_shapes]
        self.outputs = [_aligned((batch, *shape)) for shape in runner.output_shapes]

    def call(self, run: Callable[[], object]) -> Call:
        """Copies beats in, runs, and copies their rows out, as the native runner does."""
        if len(self.inputs) == len(self.outputs) == 1:
            given = self.inputs[0].reshape(self._batch, *self._runner.input_shape)
            rows = self.outputs[0].reshape(self._batch, -1)

            def call_one(beats: np.ndarray) -> np.ndarray:
                given[...] = beats
                run()
                return rows.copy()

            return call_one

        def call_several(beats: np.ndarray) -> np.ndarray:
            for array, part in zip(self.inputs, split(beats, shapes), strict=True):
                array[...] = part
            run()
            return np.concatenate(parts, axis=1)

        shapes = self._runner.input_shapes
        parts = [array.reshape(self._batch, -1) for array in self.outputs]
        return call_several
