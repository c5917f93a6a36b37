"""A model's inputs as the one array of windows that leanbeat works on.

A lone input of two axes is that array as it stands, whether its leads come first or last. Any other
inputs are flattened, and lie back to back in a window of one row.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

WANTED = "float32 inputs whose first axis is the batch, and whose other axes are fixed"


def takes_beats(shapes: Sequence[Sequence[Any]]) -> bool:
    """The shapes here are those of one beat."""
    fixed = all(isinstance(side, int) and side > 0 for shape in shapes for side in shape)
    return fixed and any(map(len, shapes))


def is_window(shapes: Sequence[Sequence[int]]) -> bool:
    """Whether the input needs no joining."""
    return [len(shape) for shape in shapes] == [2]


def joined_shape(shapes: Sequence[Sequence[int]]) -> tuple[int, int]:
    if is_window(shapes):
        return shapes[0][0], shapes[0][1]
    return 1, sum(map(math.prod, shapes))


def split(joined: np.ndarray, shapes: Sequence[Sequence[int]]) -> list[np.ndarray]:
    if is_window(shapes):
        return [joined]
    parts = np.split(joined[:, 0], np.cumsum(list(map(math.prod, shapes)))[:-1], axis=1)
    pairs = zip(parts, shapes, strict=True)
    return [np.ascontiguousarray(part).reshape(len(joined), *shape) for part, shape in pairs]
