"""The ECG, its rate and its unit among the named arrays of a NumPy, MATLAB or JSON file."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from leanbeat.ecg.recordings.clock import settle_rate, steadiest, time_columns, with_gaps
from leanbeat.ecg.recordings.leads import choose, impersonal, is_ecg, is_rate, unit_in
from leanbeat.ecg.recordings.signal import Blocks, Request, Signal, mv_per

STEP = 2**15  # samples in a block, the same for all signals so that times and values keep step
MAX_SIGNALS = 128  # in one array
_SCALAR_RATE = r"rate|freq(uency)?"  # as a column, it would be the heart's
_NAMES = r"(leads?|labels?|channels?|columns|(sig|signal|ch|channel|lead)_?names?)"


@dataclass(frozen=True)
class _Column:
    name: str
    samples: int
    blocks: Blocks
    place: int  # in its array
    among: int
    label: str  # what the file calls it, apart from its variable

    def head(self) -> np.ndarray:
        return next(self.blocks(), np.empty(0)).astype(np.float64)


@dataclass
class Contents:
    """A file's variables. A struct's field is named `struct.field`."""

    columns: list[_Column] = field(default_factory=list)
    numbers: dict[str, float] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)

    def add(
        self,
        name: str,
        shape: Sequence[int],
        read: Callable[[int, int], Iterator[np.ndarray]],
        label: str = "",
    ) -> None:
        """`read(axis, place)` yields one signal of an array, whose time runs along `axis`."""
        if math.prod(shape) == 1:
            self.numbers[name] = float(next(read(0, 0))[0])
        elif shape and sum(size > 1 for size in shape) <= 2:
            axis = int(np.argmax(shape)) if min(shape) else int(np.argmin(shape))
            among = math.prod(shape) // shape[axis] if min(shape) else 1
            self.columns += [
                _Column(name, shape[axis], partial(read, axis, place), place, among, label)
                for place in range(among if among <= MAX_SIGNALS else 0)
            ]

    def add_sliced(self, name: str, array: Any, label: str = "") -> None:
        """An array in memory, or anything that is sliced like one."""

        def read(axis: int, place: int) -> Iterator[np.ndarray]:
            for start in range(0, array.shape[axis], STEP):
                at = [place if size > 1 else 0 for size in array.shape]
                yield array[(*at[:axis], slice(start, start + STEP), *at[axis + 1 :])]

        if array.shape:
            self.add(name, array.shape, read, label)
        else:
            self.numbers[name] = float(array[()])

    def _text(self, pattern: str, column: _Column) -> str:
        """What a variable named like `pattern` says about `column`."""
        fitting = (
            texts[column.place]
            for name, texts in self.texts.items()
            if _is(name, pattern) and len(texts) == column.among
        )
        return next(fitting, "").strip()

    def _name(self, column: _Column, alone: bool) -> str:
        label = self._text(_NAMES, column) if alone or column.among > 1 else ""
        name = column.label or column.name
        numbered = f"{name} {column.place + 1}" if column.among > 1 else name
        return label or (numbered if name else "")

    def signal(self, request: Request) -> Signal:
        longest = max((column.samples for column in self.columns), default=0)
        columns = [c for c in self.columns if 10 * c.samples >= longest or is_ecg(c.name)]
        if not columns:
            raise request.refusal(
                "holds no signal: save the samples as a vector of real numbers, or as a matrix of "
                f"up to {MAX_SIGNALS} leads"
            )
        names = [self._name(column, len(columns) == 1) for column in columns]
        times = time_columns(names, lambda place: columns[place].head())
        place = choose(request, names, times, [impersonal(name) for name in names])
        lead = columns[place]

        stating = [name for name in self.numbers if is_rate(name) or _is(name, _SCALAR_RATE)]
        rates = {self.numbers[name] for name in _nearest(stating, lead.name)}
        stated_hz = rates.pop() if len(rates) == 1 else None
        heads = (
            (i, names[i], columns[i].head()) for i in times if columns[i].samples == lead.samples
        )
        timing = steadiest(request, heads, stated_hz)
        fs_hz = settle_rate(request, stated_hz, timing[1] if timing else None)

        def blocks() -> Iterator[np.ndarray]:
            if not timing:
                return lead.blocks()
            pairs = zip(lead.blocks(), columns[timing[0]].blocks(), strict=False)
            even = ((values[: len(stamps)], stamps[: len(values)]) for values, stamps in pairs)
            return with_gaps(request, timing[1], fs_hz, even)

        stating = [name for name, texts in self.texts.items() if _is(name, "units?") and texts]
        units = [self.texts[name] for name in _nearest(stating, lead.name)]
        unit = units[0][lead.place if len(units[0]) == lead.among else 0] if units else ""
        scale_mv = unit_in(names[place]) or mv_per(unit)
        return request.signal(fs_hz, impersonal(names[place]), scale_mv, lead.samples, blocks)


def _nearest(names: list[str], lead: str) -> list[str]:
    """Those in the lead's own struct, if any are: another sensor's has another rate and unit."""
    beside = [name for name in names if name.rpartition(".")[0] == lead.rpartition(".")[0]]
    return beside or names


def _is(name: str, pattern: str) -> bool:
    return bool(re.fullmatch(rf"(.*\.|ecg_)?({pattern})", name, re.IGNORECASE))
