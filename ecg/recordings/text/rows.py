"""Text as numbers, a piece at a time. The result does not depend on where the pieces end."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from leanbeat.ecg.recordings.signal import Request, gap
from leanbeat.ecg.recordings.text.cells import REMARKS, SPACES, Stamps, number, split
from leanbeat.ecg.recordings.text.layout import is_blank

MAX_LINE_CHARS = 2**20
_UNREADABLE = "has text among its numbers, which counts as missing samples"


@dataclass(frozen=True)
class Column:
    place: int
    grouping: str  # the mark that parts thousands, if any
    stamp: str  # an example, if it holds dates or times of day


def check_line(request: Request, chars: int) -> None:
    if chars > MAX_LINE_CHARS:
        raise request.refusal("is damaged, with an endless line among its rows: export it again")


def _lines(request: Request, pieces: Iterator[str], separator: str) -> Iterator[list[str]]:
    held, last = "", ""
    for piece in pieces:
        *lines, held = (held + piece).split("\n")
        check_line(request, len(held))
        if lines:
            last = lines[-1]
            yield lines
    if is_blank(held):
        return
    if len(split(held, separator)) < len(split(last, separator)) or "\0" in held:
        request.warn("is cut short in its last line, which is left out")
    else:
        yield [held]


def _with_either(values: np.ndarray, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    empty = np.isnan(values) & np.isnan(stamps)
    return (values[~empty], stamps[~empty]) if empty.any() else (values, stamps)


class Rows:
    """The lead's values, and the stamps if there is a column of them."""

    def __init__(
        self, request: Request, separator: str, width: int, lead: Column, time: Column | None
    ) -> None:
        self._request, self._separator, self._width = request, separator, width
        self._lead, self._time = lead, time
        self._stamps = Stamps(time.stamp) if time and time.stamp else None
        # Lines without a sample are missing samples only once a sample follows them.
        self._blanks = self._texts = 0

    def read(self, pieces: Iterator[str]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for lines in _lines(self._request, pieces, self._separator):
            if (parsed := self._quickly(lines)) is None:
                yield from self._carefully(lines)
            else:
                yield from self._pending()
                yield parsed

    def _pending(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """One blank line is spacing, and more are empty cells. Stamps tell their own gaps."""
        missing = self._texts + (self._blanks if self._blanks > 1 else 0)
        self._blanks = self._texts = 0
        return ((block, block) for block in gap(0 if self._time else missing))

    def _quickly(self, lines: list[str]) -> tuple[np.ndarray, np.ndarray] | None:
        """With NumPy's parser, which takes nothing but clean rows."""
        columns = [self._lead, self._time] if self._time else [self._lead]
        spaced = self._separator == SPACES
        if any(column.grouping for column in columns) or (spaced and self._stamps):
            return None
        text = "\n".join(lines)
        remarks = any(mark in text and f"\n{mark}" in f"\n{text}" for mark in REMARKS)
        if remarks or "\0" in text or (spaced and (":" in text or '"' in text)):
            return None
        if self._separator != "," and "," in text:
            lines = text.replace(",", ".").split("\n")
        kinds = [("values", "f8"), ("stamps", "O" if self._stamps else "f8")]
        try:
            table = np.loadtxt(
                lines,
                kinds[: len(columns)],
                comments=None,
                delimiter=None if spaced else self._separator,
                usecols=[column.place for column in columns],
                quotechar='"',
                ndmin=1,
            )
        except ValueError:
            return None
        if len(table) != len(lines):
            return None
        if self._stamps:
            return self._timed(table["values"], [cell.strip() for cell in table["stamps"]])
        return (
            _with_either(table["values"], table["stamps"]) if self._time else (table["values"],) * 2
        )

    def _carefully(self, lines: list[str]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        values: list[float] = []
        times: list[str] = []
        for line in lines:
            if is_blank(line):
                self._blanks += 1
                continue
            cells = split(line, self._separator)
            cell = "".join(cells[self._lead.place :][:1])
            time = "".join(cells[self._time.place :][:1]) if self._time else ""
            found = [number(cell, self._lead.grouping)]
            if self._width == 1 and " " in cell and "," not in cell:
                several = [number(word) for word in cell.split()]
                found = found if None in several else several
            if line.startswith(REMARKS) and number(cells[0]) is None:
                continue
            if None in found:
                self._request.warn(_UNREADABLE)
                self._texts += 1
                if not self._time:
                    continue
                found = [math.nan]
            if self._blanks > 1 or self._texts:
                yield self._timed(np.array(values), times)
                yield from self._pending()
                values, times = [], []
            self._blanks = 0
            values += [value for value in found if value is not None]
            times.append(time.replace(",", ".") if self._stamps else time)
        yield self._timed(np.array(values), times)

    def _timed(self, values: np.ndarray, times: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """A row with text for a time, such as a repeated header or a total, is no sample."""
        if not self._time:
            return values, values
        if self._stamps:
            stamps = self._stamps(times)
        else:
            stamps = np.array([number(time, self._time.grouping) for time in times], np.float64)
        for row in np.flatnonzero(np.isnan(stamps)):
            if number(times[row]) is None:
                values[row] = np.nan
        return _with_either(values, stamps)


def running(request: Request, pieces: Iterator[str], comma: bool) -> Iterator[np.ndarray]:
    """Samples one after another, any number to a line. `comma` parts them, or is a decimal mark."""
    marks = ",;|" if comma else ";|"
    between = f"{marks}[] \t\n"
    spaces = str.maketrans(between, " " * len(between))

    def parse(text: str) -> np.ndarray:
        words = re.sub(rf"[{marks}] *(?=[{marks}])", " nan ", text).translate(spaces).split()
        try:
            return np.array(words, np.float64)
        except ValueError:
            values = [number(word) for word in words]
        if None in values:
            request.warn(_UNREADABLE)
        return np.array(values, np.float64)

    held = ""
    for piece in pieces:
        held += piece
        whole = held[: max(map(held.rfind, between)) + 1].rstrip(between)
        held = held[len(whole) :]
        check_line(request, len(held))
        yield parse(whole)
    yield parse(held)
