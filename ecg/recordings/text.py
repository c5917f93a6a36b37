"""CSV and other text, from a file or a pipe. Its first lines decide how the rest is read."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from leanbeat.base.files import decode
from leanbeat.ecg.datasets import tianchi
from leanbeat.ecg.recordings.cells import NUMBER, SPACES, grouping_of, number, separator_of
from leanbeat.ecg.recordings.clock import (
    AGREEMENT,
    Clock,
    rises,
    settle_rate,
    steadiest,
    time_columns,
    with_gaps,
)
from leanbeat.ecg.recordings.layout import (
    LONG_ROW,
    MAX_COLUMNS,
    MAX_PREAMBLE_LINES,
    Table,
    find_start,
    is_blank,
    read_table,
)
from leanbeat.ecg.recordings.leads import choose, impersonal, is_ecg, is_rate, unit_in
from leanbeat.ecg.recordings.preamble import Preamble, read_preamble
from leanbeat.ecg.recordings.rows import MAX_LINE_CHARS, Column, Rows, running
from leanbeat.ecg.recordings.signal import Request, Signal

_PIECE_BYTES = 2**18
_HEAD_LINES = 20_000  # of a file
_HEAD_CHARS = 2**21
_LIVE_ROWS = (1, 16, 64, 256, 1024, 2048)  # after each of which a pipe's layout may be settled
_BURST_S = 0.2  # stamps that span less may only show how fast a packet was written
_FAULT_WORDS = 10  # that a device may write in place of a sample, such as "lead off"

Reader = Callable[[Iterator[str]], Iterator[np.ndarray]]


@dataclass(frozen=True)
class _Plan:
    fs_hz: float
    lead: str
    scale_mv: float | None
    read: Reader  # of the text from the first row on
    line_samples: float = 1


def _decoded(contents: Iterator[bytes]) -> Iterator[str]:
    """UTF-16 with or without its mark, or else UTF-8 whose stray bytes are kept as they are."""
    start = b""
    while len(start) < 2 and (content := next(contents, b"")):
        start += content
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        decoder = codecs.getincrementaldecoder("utf-16")("replace")
    elif b"\0" in start[:2]:
        decoder = codecs.getincrementaldecoder("utf-16-le" if start[0] else "utf-16-be")("replace")
    else:
        decoder = codecs.getincrementaldecoder("utf-8-sig")("surrogateescape")
    newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
    yield from map(newlines.decode, chain([start], contents))
    yield newlines.decode(b"", final=True)


class _Head:
    """The first lines, taken one at a time so that a pipe is never asked for more."""

    def __init__(self, pieces: Iterator[str]) -> None:
        self.lines: list[str] = []
        self.chars = 0
        self.ended = False  # there are no more lines, or no more are wanted
        self.long_row = ""  # the start of a line of samples that may never end
        self._pieces, self._held, self._at = pieces, "", 0

    def take(self) -> None:
        while not self.ended:
            long_row = LONG_ROW.match(self._held, self._at)
            named = self.lines and len(re.split(r"[\s,;|]+", self.lines[-1])) > MAX_COLUMNS
            if long_row and not named:
                self.long_row, self.ended = long_row[0], True
            elif (end := self._held.find("\n", self._at)) >= 0:
                self.lines.append(self._held[self._at : end])
                self.chars += end + 1 - self._at
                self._at, self.ended = end + 1, self.chars > _HEAD_CHARS
                return
            elif len(self._held) - self._at > MAX_LINE_CHARS:
                self.ended = True
            elif (piece := next(self._pieces, None)) is None:
                self.lines += filter(None, [self._held[self._at :]])
                self._at, self.ended = -1, True
            else:
                self._held, self._at = self._held[self._at :] + piece, 0

    @property
    def empty(self) -> bool:
        return not self.lines and not self._held

    def take_up_to(self, lines: int) -> None:
        while len(self.lines) < lines and not self.ended:
            self.take()

    def above(self, start: int) -> list[str]:
        lines = self.lines[:start]
        return [decode(line[:20_000].encode(errors="surrogateescape")) for line in lines]

    def text_from(self, start: int) -> Iterator[str]:
        if self._at < 0:
            return iter(["\n".join(self.lines[start:])])
        taken = "".join(f"{line}\n" for line in self.lines[start:])
        return chain([taken + self._held[self._at :]], self._pieces)


def _start(request: Request, head: _Head, live: bool) -> int:
    """The first line of samples."""
    head.take_up_to(1 if live else _HEAD_LINES)
    if live and head.lines and not is_blank(head.lines[0]) and number(head.lines[0]) is not None:
        return 0
    while True:
        start = find_start(head.lines, head.ended)
        if any("\0" in line for line in head.lines[:start]):
            raise request.refusal(
                "is not text: give --encoding int16 or float32"
                if live
                else "is in no known format: give WFDB with its header, EDF, MATLAB, NumPy or text"
            )
        if start is not None or head.long_row:
            return len(head.lines) if start is None else start
        if head.ended or len(head.lines) > MAX_PREAMBLE_LINES:
            raise request.refusal("holds no rows of numbers: give one sample a line")
        head.take_up_to(len(head.lines) + 1 + len(head.lines) // 32)


def _running_plan(request: Request, preamble: Preamble, example: str, samples: float) -> _Plan:
    def read(pieces: Iterator[str]) -> Iterator[np.ndarray]:
        return running(request, pieces, comma=separator_of(example.strip("[], ")) == ",")

    return _Plan(request.rate(preamble.fs_hz), preamble.lead, preamble.scale_mv, read, samples)


def _runs_on(table: Table, live: bool) -> bool:
    """Whether rows without names hold one signal's samples in turn, and not one of each signal."""
    if len(table.names) < 2 or any(table.names) or table.dated(0):
        return False
    values = np.array([table.values(place) for place in range(len(table.names))]).T
    if rises(values[:, 0]) and not rises(values.ravel()):
        return False
    along, down = (np.nanmean(abs(np.diff(v, axis=0))) for v in (values.ravel(), values))
    # The steps from one sample of a signal to its next are the small ones.
    return not 0 < 3 * down < along if live else len(values) == 1 or bool(along < 0.7 * down)


def _is_tianchi(table: Table) -> bool:
    return table.separator == SPACES and tuple(table.names) == tianchi.LEADS


def _times(
    request: Request, table: Table, preamble: Preamble
) -> tuple[list[int], tuple[int, Clock] | None]:
    dated = [place for place in range(len(table.names)) if table.dated(place)]
    times = sorted({*dated, *time_columns(table.names, table.values)})
    heads = ((i, "time s" if i in dated else table.names[i], table.values(i)) for i in times)
    return times, steadiest(request, heads, preamble.fs_hz)


def _table_plan(request: Request, table: Table, preamble: Preamble) -> _Plan:
    times, timing = _times(request, table, preamble)
    names = table.names if len(table.names) > 1 else [table.names[0] or preamble.lead]
    others = [place for place in range(len(names)) if place not in times]
    unfit = [place for place in others if not table.examples[place] and not is_ecg(names[place])]
    barred = times if unfit == others else [*times, *unfit]
    place = choose(request, names, barred, [impersonal(name) for name in names])
    texts = [cell for cell in table.cells(place) if number(cell) is None]
    if 2 * len(texts) > len(table.rows) and len(set(texts)) > _FAULT_WORDS:
        raise request.refusal(f"holds mostly text in column {place + 1}: give one sample a row")
    rates = [
        number(cell) for name, cell in zip(names, table.examples, strict=True) if is_rate(name)
    ]
    stated_hz = preamble.fs_hz or next(filter(None, rates), None)
    scale_mv = unit_in(names[place]) or preamble.scale_mv
    if _is_tianchi(table) and not stated_hz:
        stated_hz, scale_mv = tianchi.FS_HZ, tianchi.MV_PER_COUNT
        if not request.fs_hz:
            request.warn(f"is laid out as a Tianchi record, and is read at their {stated_hz:g} Hz")
    fs_hz = settle_rate(request, stated_hz, timing[1] if timing else None)

    def column(place: int) -> Column:
        stamp = table.examples[place] if table.dated(place) else ""
        return Column(place, grouping_of(table.cells(place)), stamp)

    lead, time = column(place), column(timing[0]) if timing else None

    def read(pieces: Iterator[str]) -> Iterator[np.ndarray]:
        rows = Rows(request, table.separator, len(names), lead, time).read(pieces)
        if timing:
            return with_gaps(request, timing[1], fs_hz, rows)
        return (values for values, _ in rows)

    name = impersonal(names[place])
    return _Plan(fs_hz, name if is_ecg(name) else preamble.lead or name, scale_mv, read)


def _plan(request: Request, head: _Head, start: int, live: bool) -> _Plan:
    above, lines = head.above(start), head.lines[start:]
    preamble = read_preamble(above)
    if not lines:
        return _running_plan(request, preamble, head.long_row, 0)
    if re.match(rf"\[ *{NUMBER}[ ,\]]", lines[0]):  # a list, as Python and JSON write it
        return _running_plan(request, preamble, lines[0], 0)
    table = read_table(request, above, lines)
    if request.lead is None and _runs_on(table, live):
        request.warn("has several numbers a line, read as samples in turn: --lead picks a column")
        return _running_plan(request, preamble, lines[0], len(table.names))
    return _table_plan(request, table, preamble)


def _settled(request: Request, head: _Head, start: int) -> bool:
    """Whether more rows of a pipe could not change how it is read."""
    above, lines = head.above(start), head.lines[start:]
    quiet = Request(request.source, request.fs_hz, request.lead)
    table, preamble = read_table(quiet, above, lines), read_preamble(above)
    times, timing = _times(quiet, table, preamble)
    if not times or (request.lead is None and _runs_on(table, live=True)):
        alone = len(table.names) == 1 and (above or "," not in lines[0])
        return bool(alone) or len(lines) >= _LIVE_ROWS[1] or any(map(is_ecg, table.names))
    if not timing or len(lines) < 16 * (clock := timing[1]).packet or clock.broken:
        return False
    measured_hz, given_hz = clock.fs_hz, request.fs_hz or preamble.fs_hz
    if not measured_hz or (given_hz and abs(measured_hz / given_hz - 1) < AGREEMENT):
        return clock.error < AGREEMENT / 4
    return clock.error < 2e-4 and len(lines) > _BURST_S * measured_hz


def read_pipe(request: Request, contents: Iterator[bytes]) -> Signal:
    head = _Head(_decoded(contents))
    head.take()
    if head.empty:
        return request.signal(request.rate(None), "", None, None, lambda: iter(()))
    start = _start(request, head, live=True)
    for rows in _LIVE_ROWS:
        head.take_up_to(start + rows)
        if head.ended or _settled(request, head, start):
            break
    plan, pieces = _plan(request, head, start, live=True), head.text_from(start)
    return request.signal(plan.fs_hz, plan.lead, plan.scale_mv, None, lambda: plan.read(pieces))


def _pieces(path: Path) -> Iterator[str]:
    with path.open("rb") as stream:
        yield from _decoded(iter(lambda: stream.read(_PIECE_BYTES), b""))


def _past(pieces: Iterator[str], lines: int) -> Iterator[str]:
    for piece in pieces:
        *skipped, rest = piece.split("\n", lines)
        lines -= len(skipped)
        if not lines:
            yield rest


def _line(pieces: Iterator[str]) -> Iterator[str]:
    for piece in pieces:
        part, ended, _ = piece.partition("\n")
        yield part
        if ended:
            return


def _long_rows(pieces: Iterator[str]) -> list[int]:
    """The lines that are not blank, up to one more than there could be leads."""
    rows: dict[int, None] = {}
    line = 0
    for piece in pieces:
        parts = piece.split("\n")
        rows |= {line + place: None for place, part in enumerate(parts) if not is_blank(part)}
        line += len(parts) - 1
        if len(rows) > MAX_COLUMNS:
            break
    return list(rows)


def read_file(request: Request, path: Path) -> Signal:
    head = _Head(_pieces(path))
    start = _start(request, head, live=False)
    lines = head.lines[start:]
    rows = [] if lines else _long_rows(_past(_pieces(path), start))
    row = rows[choose(request, [""] * len(rows))] if 1 < len(rows) <= MAX_COLUMNS else None
    if len(rows) > MAX_COLUMNS:
        request.warn("has long lines of numbers, which are read as samples in turn")
    plan = _plan(request, head, start, live=False)

    with path.open("rb") as stream:
        chars = path.stat().st_size / (2 if b"\0" in stream.read(64) else 1)
    line_chars = np.mean([len(line) + 1 for line in lines] or np.inf)
    samples = int(chars / line_chars * plan.line_samples) or None

    def blocks() -> Iterator[np.ndarray]:
        pieces = _past(_pieces(path), start + (row or 0))
        return plan.read(pieces if row is None else _line(pieces))

    return request.signal(plan.fs_hz, plan.lead, plan.scale_mv, samples, blocks)
