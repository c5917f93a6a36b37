"""Where the table in a text begins, how its cells are parted, and what its columns are called."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from leanbeat.ecg.recordings.clock import rises
from leanbeat.ecg.recordings.leads import LEAD_WORD, impersonal, is_ecg, is_other, is_time, unit_in
from leanbeat.ecg.recordings.signal import Request, mv_per
from leanbeat.ecg.recordings.text.cells import (
    NUMBER,
    REMARKS,
    SPACES,
    Stamps,
    grouping_of,
    is_stamp,
    number,
    separator_of,
    split,
)
from leanbeat.ecg.recordings.text.channels import Channel, is_count_row, listed_channels

MAX_COLUMNS = 64  # without names; a longer line holds samples in a row
MAX_PREAMBLE_LINES = 1000
RUN = 4  # of rows; fewer may be part of the preamble
LONG_ROW = re.compile(rf"[\[ \t]*(?>(?:{NUMBER}|(?i:nan))[ \t,;|]+){{{MAX_COLUMNS + 1}}}")
_VOTERS = 200  # rows that decide the separator, and what a column holds
_HEADING_ROWS = 4  # names, and beneath them units and the like
_UNIT = re.compile(
    r"[mnuμ]?s(ec(ond)?s?)?|millisec\w*|min|[ymdhs0:./ -]{5,}|mmhg|bpm|hz|a\.?u\.?|n\.?u\.?|%|-"
    r"|(no[ _]?)?units?|none|n/a|adc|bits?|counts?|ticks|lsb|[km]?ohms?|[uμ]s(iemens)?|kpa|m?g"
    r"|m/\(?s\S*|deg\S*|°c|local_flux"
)
_QUALIFIER = re.compile(r"(?i)|(un)?cal(ibrated)?|raw|(u?int|float)\d*|double|[\d.]+ ?k?hz")
_KEY = re.compile(r"\W*[^\W\d][\w ]*(=|:(?!\d))")
_COMMA_NUMBER = re.compile(r"\s*[-+\N{MINUS SIGN}]?\d+,\d+([eE][-+]?\d+)?[,\s]*")


@dataclass(frozen=True)
class Table:
    separator: str
    names: list[str]  # one for each column, empty without a header
    shown: list[str]  # what outputs and messages may say of each name
    rows: list[list[str]]  # the first ones

    def cells(self, place: int) -> list[str]:
        return [row[place] if place < len(row) else "" for row in self.rows]

    @cached_property
    def examples(self) -> list[str]:
        """The first cell of each column that is a number or a time, or nothing."""

        def sound(cell: str) -> bool:
            return number(cell) is not None or is_stamp(cell)

        return [
            next(filter(sound, islice(filter(None, self.cells(i)), _VOTERS)), "")
            for i in range(len(self.names))
        ]

    def dated(self, place: int) -> bool:
        return is_stamp(self.examples[place])

    def values(self, place: int) -> np.ndarray:
        cells = self.cells(place)
        if self.dated(place):
            return Stamps(self.examples[place])(cells)
        grouping = grouping_of(cells)
        return np.array([number(cell, grouping) for cell in cells], np.float64)


def _cells(line: str, separator: str = "") -> list[str]:
    cells = split(line, separator or separator_of(line))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_blank(line: str) -> bool:
    return not line.strip(" \t,;|\0\x1a")


def _names(line: str, separator: str) -> list[str]:
    line = line.lstrip("#% ")
    if separator != SPACES:
        cells = _cells(line, separator)
    elif "  " in line.strip() and re.search(r"\w \w", line):
        cells = re.split(r"\s{2,}", line.strip())
    else:  # a unit in brackets stays with its name
        cells = re.findall(r"""(?:"[^"]*"|'[^']*'|(?i:lead |elapsed )?\S+)(?: [(\[]\S*)?""", line)
    return [cell.strip("'\" ") for cell in cells]


def _is_row(line: str, following: str) -> bool:
    """It opens with a number or a time, or with a label that the next line repeats."""
    cells = [cell for cell in _cells(line.strip("[] ")) if cell] or _cells(line)
    if not cells or (line.startswith(REMARKS) and number(cells[0]) is None):
        return False
    numbers = [number(cell) for cell in cells]
    if numbers[0] is not None:
        return bool(cells[0].strip("-.")) and (
            len(cells) != 2 or numbers[1] is not None or separator_of(line) != SPACES
        )
    known = any(value is not None and math.isfinite(value) for value in numbers)
    if is_stamp(cells[0]) and not re.match(r"[^\W\d]{4}", cells[0]):
        return known or len(_cells(following)) > 1
    shapes = [re.sub(r"\d", "0", cell) for cell in (cells[0], *filter(None, _cells(following)))]
    return known and shapes[:1] == shapes[1:2] and separator_of(line) != SPACES


def _is_header(line: str) -> bool:
    """Beyond doubt: it names an ECG or a time, and is no `Lead,Lead I` of a preamble."""
    names = [name for name in _names(line, separator_of(line)) if name]
    if len(names) == 2 and (re.fullmatch(LEAD_WORD, names[0].casefold()) or mv_per(names[1])):
        return is_time(names[0])
    known = [is_ecg(name) or is_other(name) or impersonal(name) == name for name in names]
    return (len(names) > 2 or all(known)) and any(
        is_ecg(name) or (len(names) > 1 and all(known) and impersonal(name) == name)
        for name in names
        if not name.isdigit()
    )


def find_start(lines: Sequence[str], ended: bool) -> int | None:
    """The line of the first row, if `lines` reach far enough to tell."""
    filled = [place for place, line in enumerate(lines) if not is_blank(line)]
    texts = [*(lines[place] for place in filled[: MAX_PREAMBLE_LINES + RUN]), ""]
    run = 0
    for index, line in enumerate(texts[:-1]):
        numbering = index == 0 and re.fullmatch(r"[,;\t]0([,;\t]\d+)*", line)  # pandas' header
        run = run + 1 if not numbering and _is_row(line, texts[index + 1]) else 0
        first = index + 1 - run
        last = ended and not texts[index + 1]
        if run == RUN or (run and (last or _is_header(texts[first - 1]))):
            first = _below_header(texts, first)
            counts = is_count_row([lines[place] for place in filled[:first]], texts[first])
            return filled[first] + counts
    return None


def _below_header(texts: Sequence[str], first: int) -> int:
    """Rows that are spoilt may lie between the header and the first sound one."""
    width = len(_cells(texts[first]))
    for index in range(first, max(first - RUN, 0), -1):
        if width < 2 or len(_cells(above := texts[index - 1])) != width:
            break
        if _is_header(above):
            return index
        if not re.search(r"\d", above) or is_units(_names(above, separator_of(above))):
            break
    return first


def _is_one_value(request: Request, lines: Sequence[str], header: str) -> bool:
    """Whether `-1,195` is one number, and not two."""
    with_comma = [line for line in lines if "," in line.rstrip(", ")]
    if not with_comma or not all(map(_COMMA_NUMBER.fullmatch, with_comma)):
        return False
    two_names = len(_names(header, ",")) == 2
    if two_names and _is_header(header):
        return False
    if len(with_comma) < len(lines) or any(re.search(r"-0,|,0\d", line) for line in lines):
        return True
    firsts = np.array([number(line.partition(",")[0]) for line in lines], np.float64)
    if rises(firsts) or (not header and (request.lead or "").isdigit()):
        return False
    if firsts.min() < 0 or (header and (not two_names or re.search(r",.*(\d|V\W*$)", header))):
        return True  # a second signal would be negative too, and a rate or a unit is no name
    if not header:
        request.warn("has lines like 1,195, read as one value each: --lead picks one of two")
    return not header


def is_units(cells: Sequence[str]) -> bool:
    """Most are units that are known, and none is a signal's name."""
    bare = [cell.strip("()[] ").casefold() for cell in cells if cell]
    known = [bool(mv_per(cell) or _UNIT.fullmatch(cell)) for cell in bare]
    others = [cell for cell, unit in zip(bare, known, strict=True) if not unit]
    return 2 * sum(known) > len(bare) and not any(is_ecg(c) or is_time(c) for c in others)


def _heading(above: Sequence[str], separator: str, width: int) -> tuple[str, list[str]]:
    """The line that names the columns, and its names with the units of any row beneath it."""
    units: list[str] = []
    for line in reversed(above[-_HEADING_ROWS:]):
        cells = _names(line, separator)
        if is_units(cells):
            units = units or cells
        elif not all(_QUALIFIER.fullmatch(cell) for cell in cells):
            if len(cells) < width:
                break
            pairs = zip(_without_device(cells), [*units, *[""] * len(cells)], strict=False)
            return line, [_with_unit(name, unit) for name, unit in pairs]
    header = above[-1] if above else ""
    return header, _names(header, separator)


def _without_device(names: Sequence[str]) -> list[str]:
    """Shimmer starts each name with the device's, which its owner chose and may be any word."""
    time = re.fullmatch(r"(.+?_)(System_)?Timestamp\w*_(UNCAL|CAL|RAW)", names[0])
    return [name.removeprefix(time[1] if time else "") for name in names]


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("()[] ")
    telling = mv_per(unit) or is_time(unit)
    return f"{name} ({unit})" if telling and not unit_in(name) else name


def _with_channels(table: Table, channels: Sequence[Channel], keyed: bool) -> Table:
    """Listed channels are the last columns, if only times come before them.

    `keyed` says that the line above the table is a key and its values, and no header.
    """
    first = len(table.names) - len(channels)
    leading = (table.dated(place) or rises(table.values(place)) for place in range(first))
    if not channels or first < 0 or not (all(map(is_time, table.names[:first])) or all(leading)):
        return table
    renamed = any(own.name for own in channels) and (keyed or not any(map(is_ecg, table.names)))
    names = [""] * len(table.names) if keyed else list(table.names)
    shown = [impersonal(name) for name in names]
    for place, channel in enumerate(channels, first):
        if renamed:  # a plain name such as CH2 can still be asked for
            names[place], shown[place] = f"{channel.name} {shown[place]}".strip(), channel.shown
        names[place] = _with_unit(names[place], channel.unit)
    return replace(table, names=names, shown=shown)


def read_table(request: Request, above: Sequence[str], lines: Sequence[str]) -> Table:
    """`lines` open with the first row, and `above` is all that comes before them."""
    channels = listed_channels(above)
    if above and is_count_row(above[:-1], above[-1]):
        above = above[:-1]
    above = [line for line in above if re.search(r"\w", line) and not re.match('"?sep=', line)]
    lines = [line for line in lines if not is_blank(line)]
    header = above[-1] if above else ""
    votes = Counter(separator_of(line) for line in lines[:_VOTERS] if len(_cells(line)) > 1)
    separator = max(votes, key=votes.__getitem__, default=separator_of(lines[0]))
    single = separator == SPACES and 2 * votes.total() < len(lines[:_VOTERS])
    if single or (separator == "," and _is_one_value(request, lines, header)):
        separator = ";"  # which a single column does not hold, so that each line is one cell
    rows = [_cells(line, separator) for line in lines]
    widths = Counter(map(len, rows))
    width = max(widths, key=widths.__getitem__) or 1

    header, names = _heading(above, separator, width)
    keyed = bool(channels and _KEY.match(header))
    if keyed:
        header, names = "", []
    if width == 1 and not _is_header(header) and re.search("[,:=\t;]", header):
        names = [header] if is_ecg(header) and unit_in(header) else []  # as in `ECG, mV`
    if len(names) == width - 1 > 0 and _counts_rows(rows):
        names = ["", *names]  # R names its rows, and not their column
    if len(names) < width and _is_header(header) and len(names) > 1:
        raise request.refusal(
            f"names {len(names)} columns and its rows have {width}: where the comma is also the "
            "decimal mark, save it with semicolons or tabs"
        )
    if len(names) < width or (len(names) > width and not _is_header(header)):
        names = [""] * width
    table = Table(separator, names, [impersonal(name) for name in names], rows)
    return _with_channels(table, channels, keyed)


def _counts_rows(rows: Sequence[Sequence[str]]) -> bool:
    return all(row[0].strip('"') == str(count) for count, row in enumerate(rows[:RUN], 1))
