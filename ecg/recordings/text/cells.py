"""The cells of a line of text, and the numbers and times in them."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

SPACES = " "  # as a separator, any run of white space
REMARKS = ("#", "%")  # open a comment
NUMBER = r"[-+\N{MINUS SIGN}]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_MISSING = re.compile(r"|-+|\?|\.|n/?a|none|null|#[A-Z/0]+[!?]?", re.IGNORECASE)
_TIDY = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--", "'\"\u2019\xa0\u202f\u2009\udca0\ufeff")
_UNIT = re.compile(r"(?<=\d) ?([mµμu]?V|[mnµμu]?s)$")
_NEGATIVE = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")  # in a spreadsheet's accounting formats
_GROUPED = re.compile(
    r"[-+]?\d{1,3}(?:([,.])\d{3}(?:\1\d{3}|(?!\1)[,.]\d+)+|(?: \d{3})+(?:[,.]\d+)?)"
)
_STAMP = re.compile(
    r"['\[]?(?P<date>.{6,30}?[ T_])??(?:(?P<hour>\d{1,3}):)?(?P<minute>\d{1,4}):"
    r"(?P<second>\d\d?(?:[.,:]\d+)?) ?(?P<half>[AP]M)?"
    r" ?(?:Z|UTC|GMT)?(?:(?P<zone>[+-]\d\d):?(?P<zone_minute>\d\d)?)?['\]]*",
    re.IGNORECASE | re.ASCII,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:?\d\d)?", re.ASCII)


def split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        words = re.sub(r"(\d[-/.]\d+[-/.]\d+) (?=\d\d?:\d)", r"\1T", line).split()
        return [word.strip('"') for word in words]
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def separator_of(line: str) -> str:
    bare = re.sub(r'"[^"]*"', "0", line)
    if mark := next((mark for mark in ";|\t" if mark in bare.strip()), ""):
        return mark
    words = split(bare, SPACES)
    spaced = len(words) > 1 and all(
        word.strip(",") == word and (number(word) is not None or is_stamp(word)) for word in words
    )
    if "," in bare and not spaced:
        return ","
    if re.fullmatch(rf"{NUMBER}(: ?{NUMBER})+", bare) and not is_stamp(bare):
        return ":"
    return "\t" if "\t" in bare else SPACES


def number(cell: str, grouping: str = "") -> float | None:
    """NaN for a missing value, and None for other text. `grouping` parts the thousands."""
    try:
        return float(cell.replace(grouping, "").replace(",", "."))
    except ValueError:
        cell = unicodedata.normalize("NFKC", cell.translate(_TIDY)).strip().rstrip(",")
    cell = _NEGATIVE.sub(r"-\1\2", _UNIT.sub("", cell))
    if _MISSING.fullmatch(cell):
        return math.nan
    if grouped := _GROUPED.fullmatch(cell):
        grouping = grouped[1] or " "
    try:
        return float(cell.replace(grouping, "").replace(",", "."))
    except ValueError:
        return None


def grouping_of(cells: Sequence[str]) -> str:
    """The mark in `1,195`, where the column shows that it parts thousands and not decimals."""
    for mark in ",.":
        marked = [cell for cell in cells if mark in cell]
        form = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d+)?")
        if marked and all(map(form.fullmatch, marked)):
            hundreds = re.compile(rf"[-+]?\d{{3}}([^\d{mark}]\d+)?|.*\{mark}.*[,.].*")
            if any(map(hundreds.fullmatch, cells)):
                return mark
    return ""


def is_stamp(cell: str) -> bool:
    return ":" in cell and bool(_STAMP.fullmatch(cell)) and cell.lstrip("'[")[:1].isalnum()


def _days_between(earlier: str, later: str) -> int:
    """Of day first and month first, the order in which time moves on least."""
    from dateutil import parser

    try:
        days = [
            (parser.parse(later, dayfirst=first) - parser.parse(earlier, dayfirst=first)).days
            for first in (False, True)
        ]
    except (ValueError, OverflowError, TypeError):
        return 0
    return min(days, key=abs)


class Stamps:
    """Dates and times of day as seconds, NaN for other text. It is given a column in order."""

    def __init__(self, example: str) -> None:
        self._iso = bool(_ISO.fullmatch(example))
        self._date, self._start_s, self._last_s = "", 0.0, 0.0

    def __call__(self, cells: Sequence[str]) -> np.ndarray:
        if not self._iso:
            return np.array([self._seconds(cell) for cell in cells], np.float64)
        try:
            moments = np.array(cells, "datetime64[us]")
        except ValueError:
            if len(cells) == 1:
                return np.array([math.nan])
            half = len(cells) // 2
            return np.append(self(cells[:half]), self(cells[half:]))
        return (moments - np.datetime64(0, "us")) / np.timedelta64(1, "s")

    def _seconds(self, cell: str) -> float:
        if not (found := _STAMP.fullmatch(cell)):
            return math.nan
        date, hour, minute, second, half, zone, zone_minute = found.groups("")
        if date and not hour:  # a spreadsheet has dropped the seconds
            hour, minute, second = minute, second[:2].rstrip(".,:"), "0"
        hours = int(hour or 0) % 12 + 12 * (half.upper() == "PM") if half else int(hour or 0)
        seconds = 3600 * hours + 60 * int(minute) + float(re.sub("[,:]", ".", second))
        if zone:
            seconds -= 3600 * int(zone) + 60 * int(zone[0] + (zone_minute or "0"))
        span_s = 86_400 if hour else 3600
        if date and date != self._date:
            if self._date:
                self._start_s += 86_400 * _days_between(self._date[:-1], date[:-1])
            self._date = date
        elif not date and seconds < self._last_s - 0.9 * span_s:  # past midnight, or the hour
            self._start_s += span_s
        self._last_s = seconds
        return self._start_s + seconds
