"""Tables that hold many samples in one cell, such as `2024-03-05,300,"-15,-18,-20"`."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from leanbeat.ecg.recordings.text.cells import NUMBER, SPACES, number, separator_of
from leanbeat.ecg.recordings.text.layout import MAX_COLUMNS, is_blank, is_units

_LEAST = 8  # numbers in a cell; fewer may be a date, or a filter's settings
_RUN = re.compile(rf"[\[({{ ]*(?>(?:{NUMBER}|(?i:nan|null|none))[ \t,;|]+){{{_LEAST - 1}}}[-+.\d]")
_LINES = 50  # among which the first such row is sought


@dataclass(frozen=True)
class Packed:
    separator: str
    start: int  # the first row, among the lines that are not blank


def unpacked(cell: str) -> np.ndarray | None:
    """The numbers in a cell, if it holds a run of them."""
    if not _RUN.match(cell):
        return None
    cell = cell.strip("[](){} \t,;|")
    separator = separator_of(cell[:200].rpartition(" ")[0] or cell[:200])
    words = cell.split(None if separator == SPACES else separator)
    try:
        return np.array(words, np.float64)
    except ValueError:
        return np.array([number(word) for word in words], np.float64)


def _cells(line: str, separator: str) -> list[str]:
    """Quotes and brackets hold a cell together, at any length. The last may be left open."""
    mark = re.escape(separator)
    cell = rf'(?:^|{mark}) *((?:"[^"]*"?)+|\[[^\]]*\]?|[^{mark}]*)'
    return [found.strip('" ') for found in re.findall(cell, line.rstrip(f"{separator} "))]


def _filled(text: str) -> list[str]:
    return [line for line in text.split("\n") if not is_blank(line)]


def _is_packed(line: str, separator: str) -> bool:
    cells = _cells(line, separator)
    if len(cells) == 1:  # a spreadsheet may have quoted the whole row of a plain table
        return line.startswith('"') and len(re.split(r"[\s,;|]+", line)) > MAX_COLUMNS + 1
    return any(map(_RUN.match, cells))


def find(start: str) -> Packed | None:
    """From the start of a text. No table of single samples may follow such a row."""
    lines = _filled(start)[:_LINES]
    for place, line in enumerate(lines):
        separator = separator_of(lines[place - 1] if place else line[:200])
        if separator == SPACES and not _is_packed(line, SPACES):
            separator = ","  # the line above may be a title, or the name of a single column
        if _is_packed(line, separator) and _RUN.search(line):
            others = [own for own in lines[place:] if not _is_packed(own, separator)]
            if len(others) < _LINES // 4:
                return Packed(separator, place)
    return None


def records(text: str, layout: Packed) -> list[dict[str, Any]]:
    """Each row with samples, under the header's names. Rows of keys and values make one record."""
    lines = [_cells(line, layout.separator) for line in _filled(text)]
    above = lines[: layout.start]
    rows = [row for row in lines[layout.start :] if any(map(_RUN.match, row))]
    pairs = [row for row in lines if len(row) == 2 and row[0][:1].isalpha()]
    if len(dict(pairs)) == len(pairs) and all(row in pairs for row in rows):
        return [dict(pairs)]
    width, names = max(map(len, rows)), list[str]()
    if len(above) > 1 and (is_units(above[-1]) or len(above[-1]) < width <= len(above[-2])):
        above.pop()
    if above and not any(re.fullmatch(NUMBER, cell) for cell in above[-1]):
        names = above.pop()
    shared = dict(row for row in above if len(row) == 2)
    names += [f"column {place + 1}" for place in range(len(names), width)]
    return [shared | dict(zip(names, row, strict=False)) for row in rows]
