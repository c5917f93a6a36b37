"""A model's several inputs, joined back to back into the one array that a runner works on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

WANTED = (
    "a float32 input of shape (batch, leads, samples), with leads and samples fixed, or several "
    "of any fixed shapes after the batch"
)


def takes_beats(shapes: Sequence[Sequence[Any]]) -> bool:
    """The shapes here are those of one beat."""
    fixed = all(isinstance(side, int) and side > 0 for shape in shapes for side in shape)
    return fixed and (len(shapes) > 1 or [len(shape) for shape in shapes] == [2])


def joined_shape(shapes: Sequence[Sequence[int]]) -> tuple[int, int]:
    if len(shapes) == 1:
        return shapes[0][0], shapes[0][1]
    return 1, sum(map(math.prod, shapes))


def split(joined: np.ndarray, shapes: Sequence[Sequence[int]]) -> list[np.ndarray]:
    if len(shapes) == 1:
        return [joined]
    parts = np.split(joined[:, 0], np.cumsum(list(map(math.prod, shapes)))[:-1], axis=1)
    pairs = zip(parts, shapes, strict=True)
    return [np.ascontiguousarray(part).reshape(len(joined), *shape) for part, shape in pairs]
