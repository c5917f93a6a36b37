"""The small CSV files in which a set lists its records, however they were saved since."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from pathlib import Path

from leanbeat.base.errors import InputError
from leanbeat.base.files import read_text

MAX_BYTES = 32_000_000


def rows(path: Path) -> list[tuple[int, list[str]]]:
    """Those that are not blank, each with the number of its last line."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 10**6} MB: give the set's own file")
    text = unicodedata.normalize("NFKC", read_text(path))
    text = re.sub(r"\Asep=.(?=[\r\n])", "", text)  # Excel's hint
    first = text.lstrip().partition("\n")[0]
    table = csv.reader(io.StringIO(text, newline=""), delimiter=max(",;\t", key=first.count))
    try:
        found = [(table.line_num, [cell.strip() for cell in row]) for row in table]
    except csv.Error as error:
        raise InputError(f"line {table.line_num} of {path} is damaged: copy it again") from error
    if not (found := [(line, cells) for line, cells in found if any(cells)]):
        raise InputError(f"{path} is empty: copy it again")
    return found
