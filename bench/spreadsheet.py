"""CSV in which every name stays text."""

from __future__ import annotations

import csv
import io
import unicodedata
from collections.abc import Iterable
from typing import Any


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts as a formula does, in full-width signs too."""
    if not isinstance(value, str):
        return value
    visible = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", value))).lstrip()
    return f"'{value}" if visible.startswith(("=", "+", "-", "@")) else value


def csv_text(lines: Iterable[Iterable[Any]]) -> str:
    """Give numbers as numbers: the text "-1" is kept from the spreadsheet like any formula."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, line) for line in lines)
    return text.getvalue()
