"""What the runtimes that the native engine is measured against share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.deploy.runner import Call, Shapes
from leanbeat.ecg.windows.inputs import joined_shape, split

_ALIGNMENT = 64  # bytes


class Unsupported(InputError):
    def __init__(self, peer: str, reason: str) -> None:
        super().__init__(f"{peer} cannot run this model ({reason}): leave it out with --engines")
        self.peer, self.reason = peer, reason


def aligned_arrays(batch: int, shapes: Shapes) -> list[np.ndarray]:
    arrays = []
    for shape in shapes:
        count = batch * math.prod(shape)
        room = np.zeros(count + _ALIGNMENT // 4, np.float32)
        start = -room.ctypes.data % _ALIGNMENT // 4
        arrays.append(room[start : start + count].reshape(batch, *shape))
    return arrays


def bound_call(
    inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray], run: Callable[[], object]
) -> Call:
    """`run` reads and writes those arrays in place. The call copies beats in, and their rows out,
    as the native runner does."""
    batch, shapes = len(inputs[0]), [array.shape[1:] for array in inputs]
    parts = [array.reshape(batch, -1) for array in outputs]

    def call_several(beats: np.ndarray) -> np.ndarray:
        for array, part in zip(inputs, split(beats, shapes), strict=True):
            array[...] = part
        run()
        return np.concatenate(parts, axis=1)

    if len(inputs) > 1 or len(outputs) > 1:
        return call_several
    given, rows = inputs[0].reshape(batch, *joined_shape(shapes)), parts[0]

    def call(beats: np.ndarray) -> np.ndarray:
        given[...] = beats
        run()
        return rows.copy()

    return call
