"""Sizes that depend on the beat's length, which the engine works out as it runs (see sizes.h)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from leanbeat.ecg.windows.cut import MAX_SAMPLES, MIN_SAMPLES

LENGTHS = np.arange(MIN_SAMPLES, MAX_SAMPLES + 1)
_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.floor_divide,
    "max": np.maximum,
    "min": np.minimum,
}


class Unsupported(Exception):
    """Says what about a node the engine lacks."""


class Size:
    """Its value at each of LENGTHS, and the sum that gives it: none for the length itself."""

    def __init__(self, values: np.ndarray, usual: int, how: tuple[str, Dim, Dim] | None) -> None:
        self.values, self.usual, self.how = values, usual, how

    def __index__(self) -> int:
        raise Unsupported("that needs a fixed length")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Size) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return self.usual

    def __add__(self, other: Dim) -> Dim:
        return _sum("add", self, other)

    def __sub__(self, other: Dim) -> Dim:
        return _sum("subtract", self, other)

    def __rsub__(self, other: Dim) -> Dim:
        return _sum("subtract", other, self)

    def __mul__(self, other: Dim) -> Dim:
        return _sum("multiply", self, other)

    def __floordiv__(self, other: Dim) -> Dim:
        return _sum("divide", self, other)

    def __rfloordiv__(self, other: Dim) -> Dim:
        return _sum("divide", other, self)

    __radd__, __rmul__ = __add__, __mul__


Dim: TypeAlias = int | Size
Shape: TypeAlias = tuple[Dim, ...]


def any_length(samples: int) -> Size:
    """The length of a beat, which is usually `samples`."""
    return Size(LENGTHS, samples, None)


def usual(size: Dim) -> int:
    return size.usual if isinstance(size, Size) else int(size)


def values(size: Dim) -> np.ndarray:
    return size.values if isinstance(size, Size) else np.array([size])


def largest(size: Dim, samples: int) -> int:
    """On beats of up to `samples`."""
    return int(values(size)[: max(1, samples - MIN_SAMPLES + 1)].max())


def _sum(function: str, a: Dim, b: Dim) -> Dim:
    if function == "divide" and values(b).min() < 1:
        raise Unsupported("whose size is divided by less than 1")
    each = _ARITHMETIC[function](values(a), values(b))
    if each.min() == each.max():
        return int(each[0])
    result = Size(each, int(_ARITHMETIC[function](usual(a), usual(b))), (function, a, b))
    return a if result == a else b if result == b else result


def most(a: Dim, b: Dim) -> Dim:
    return _sum("max", a, b)


def least(a: Dim, b: Dim) -> Dim:
    return _sum("min", a, b)


def product(shape: Shape) -> Dim:
    total: Dim = 1
    for side in shape:
        total = total * side
    return total
