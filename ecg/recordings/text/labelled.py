"""Lines of `label:value` pairs, as serial plotters take them, rewritten as a plain table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from leanbeat.ecg.recordings.leads import is_ecg
from leanbeat.ecg.recordings.signal import Request
from leanbeat.ecg.recordings.text.cells import NUMBER
from leanbeat.ecg.recordings.text.layout import MAX_PREAMBLE_LINES, is_blank
from leanbeat.ecg.recordings.text.rows import check_line

RECURRENCES = 16  # of a label; a preamble may repeat its keys for each of a few channels
_VALUE = rf"(?>{NUMBER}(?:,\d+)?|(?i:nan|null|inf|ovf))(?: ?[muµ]?V\b(?! *[:=]))?"
_PAIR = re.compile(
    rf'[\s,;|>{{"]*+([^\W\d][\w ()\[\]/.-]{{0,40}}?)"? *[:=][\s"]*({_VALUE})[\s,;|"}}]*'
)
ARRIVAL = re.compile(r'"?(\d\d:\d\d:\d\d[.,]\d+) -> ')  # as Arduino's serial monitor stamps a line
_SPACED = re.compile(rf"\s*([^\W\d]\w*) +({_VALUE})\s*")
_BARE = re.compile(rf'({_VALUE})[\s,;"]*')


def _pairs(line: str) -> tuple[str, dict[str, str]]:
    """A line's time of arrival, if any, and its values. There are none if it holds other text."""
    arrival = ARRIVAL.match(line)
    time, end = (arrival[1], arrival.end()) if arrival else ("", 0)
    if arrival and (bare := _BARE.fullmatch(line, end)):
        return time, {"value": bare[1]}
    if (spaced := _SPACED.fullmatch(line, end)) and is_ecg(spaced[1]):
        return time, {spaced[1]: spaced[2]}
    found = {}
    while pair := _PAIR.match(line, end):
        found[pair[1]], end = pair[2], pair.end()
    return time, found if end == len(line) else {}


@dataclass(frozen=True)
class Labelled:
    start: int  # the first such line
    labels: tuple[str, ...]
    timed: bool

    def _row(self, time: str, cells: list[str]) -> str:
        return ";".join([time, *cells] if self.timed else cells) + ";\n"

    def as_table(self, request: Request, pieces: Iterator[str]) -> Iterator[str]:
        """Labels may come on lines of their own, so a row ends when it is full or one recurs."""
        row: dict[str, str] = {}
        held, seen, time = "", 0, ""

        def finished() -> str:
            cells = [row.pop(label, "nan") for label in self.labels]
            return self._row(time, cells)

        def rewritten(line: str) -> Iterator[str]:
            nonlocal seen, time
            if (seen := seen + 1) <= self.start:
                yield f"{line}\n"
                return
            if seen == self.start + 1:
                yield self._row("time", list(self.labels))
            arrival, pairs = _pairs(line)
            known = {label: pairs[label] for label in self.labels if label in pairs}
            fault = not pairs and not is_blank(line)  # such as "leads off" in place of a sample
            if row and (fault or known.keys() & row.keys()):
                yield finished()
            if fault:
                yield self._row(arrival, ["text"] * len(self.labels))
            if known and not row:
                time = arrival
            row.update(known)
            if len(row) == len(self.labels):
                yield finished()

        for piece in pieces:
            *lines, held = (held + piece).split("\n")
            check_line(request, len(held))
            yield "".join(text for line in lines for text in rewritten(line))
        if _pairs(held)[1]:
            yield "".join(rewritten(held))
        if row:
            yield finished()


def find(lines: Sequence[str]) -> Labelled | None:
    parsed = [_pairs(line) for line in lines[:MAX_PREAMBLE_LINES] if len(line) < 2000]
    counts = Counter(label for _, pairs in parsed for label in pairs)
    if max(counts.values(), default=0) < RECURRENCES:
        return None
    labels = tuple(label for label, count in counts.items() if count > 1)
    start = next(at for at, line in enumerate(lines) if _pairs(line)[1].keys() & set(labels))
    return Labelled(start, labels, bool(_pairs(lines[start])[0]))
