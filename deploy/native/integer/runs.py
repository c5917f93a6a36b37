"""Any rearrangement of int8 values, as a few lattices of runs of bytes (see integer/copy.h)."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from leanbeat.deploy.native.integer.layers import OutOfRange

_MOST_RUNS = 1 << 18
_MOST_LATTICES = 256


class _Lattice(NamedTuple):
    """Sorted, those that differ only in their place stand together."""

    size: int
    axes: tuple[tuple[int, int, int], ...]  # a count, and its steps in the source and in the result
    to: int
    start: int


def _step(a: _Lattice, b: _Lattice) -> tuple[int, int]:
    return b.start - a.start, b.to - a.to


def _with_outer_axis(lattices: list[_Lattice]) -> list[_Lattice]:
    """Each evenly spaced series of like lattices, as one."""
    joined = []
    for _, group in itertools.groupby(sorted(lattices), key=lambda own: own[:2]):
        alike, first = list(group), 0
        while first < len(alike):
            end = min(first + 2, len(alike))
            step = _step(alike[first], alike[end - 1])
            while end < len(alike) and _step(alike[end - 1], alike[end]) == step:
                end += 1
            joined.append(alike[first]._replace(axes=((end - first, *step), *alike[first].axes)))
            first = end
    return joined


def _table(source: np.ndarray, to: np.ndarray, follows: np.ndarray, fill: int) -> np.ndarray:
    """`to` rises, and `follows` says which of the values but the first may join the one before."""
    firsts = np.flatnonzero(np.append(True, ~follows | (np.diff(to) != 1)))
    if len(firsts) > _MOST_RUNS:
        raise OutOfRange
    runs = np.stack([np.diff(firsts, append=len(to)), to[firsts], source[firsts]], axis=1).tolist()
    lattices = _with_outer_axis(_with_outer_axis([_Lattice(n, (), *at) for n, *at in runs]))
    if len(lattices) > _MOST_LATTICES:
        raise OutOfRange
    rows = []
    for own in lattices:
        counts, steps, to_steps = zip(*sorted(own.axes), strict=True)  # the longer one inside
        rows.append([fill, own.size, *counts, own.start, *steps, own.to, *to_steps])
    return np.array(rows, "<i4")


def copying(source: np.ndarray, to: np.ndarray) -> np.ndarray:
    """The lb_runs that take these addresses to those."""
    order = np.argsort(to)
    return _table(source[order], to[order], np.diff(source[order]) == 1, -1)


def filling(to: np.ndarray, value: int) -> np.ndarray:
    """Likewise, that write an int8 value."""
    return _table(np.zeros_like(to), np.sort(to), np.ones(len(to) - 1, bool), value % 256)
