"""CSV and other text, from a file or a pipe. Its first lines decide how the rest is read."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from leanbeat.ecg.datasets import tianchi
from leanbeat.ecg.recordings.clock import (
    AGREEMENT,
    Clock,
    rises,
    settle_rate,
    steadiest,
    time_columns,
    with_gaps,
)
from leanbeat.ecg.recordings.leads import choose, impersonal, is_ecg, is_rate, unit_in
from leanbeat.ecg.recordings.signal import Request, Signal
from leanbeat.ecg.recordings.text import labelled
from leanbeat.ecg.recordings.text.cells import NUMBER, SPACES, grouping_of, number, separator_of
from leanbeat.ecg.recordings.text.head import Head, decoded, file_pieces
from leanbeat.ecg.recordings.text.labelled import Labelled
from leanbeat.ecg.recordings.text.layout import (
    MAX_COLUMNS,
    MAX_PREAMBLE_LINES,
    Table,
    find_start,
    is_blank,
    read_table,
)
from leanbeat.ecg.recordings.text.preamble import Preamble, read_preamble
from leanbeat.ecg.recordings.text.rows import Column, Rows, running

_FORMATS = "WFDB with its header, EDF, DICOM, HL7 aECG, MATLAB, NumPy, JSON or text"
_HEAD_LINES = 20_000  # of a file
_LIVE_ROWS = (1, 16, 64, 256, 1024, 2048)  # after each of which a pipe's layout may be settled
_BURST_S = 0.2  # stamps that span less may only show how fast a packet was written
_FAULT_WORDS = 10  # that a device may write in place of a sample, such as "lead off"

Reader = Callable[[Iterator[str]], Iterator[np.ndarray]]
Rewriter = Callable[[Iterator[str]], Iterator[str]]


@dataclass(frozen=True)
class _Plan:
    fs_hz: float
    lead: str
    scale_mv: float | None
    read: Reader  # of the text from the first row on
    line_samples: float = 1


def _start(request: Request, head: Head, live: bool) -> int | Labelled:
    """The first line of samples, unless the lines must be rewritten as a table first."""
    head.take_up_to(1 if live else _HEAD_LINES)
    if live and head.lines and not is_blank(head.lines[0]) and number(head.lines[0]) is not None:
        return 0
    while True:
        start = find_start(head.lines, head.ended)
        if any("\0" in line for line in head.lines[:start]):
            raise request.refusal(
                "is not text: give --encoding int16 or float32"
                if live
                else f"is in no known format: give {_FORMATS}"
            )
        stamped = start is not None and any(map(labelled.ARRIVAL.match, head.lines[start:][:1]))
        if stamped:  # such lines pass for rows, and more are needed to tell their labels
            head.take_up_to(len(head.lines) + 4 * labelled.RECURRENCES)
        if (stamped or start is None) and (found := labelled.find(head.lines)):
            return found
        if start is not None or head.long_row:
            return len(head.lines) if start is None else start
        if head.ended or len(head.lines) > MAX_PREAMBLE_LINES:
            raise request.refusal("holds no rows of numbers: give one sample a line")
        head.take_up_to(len(head.lines) + 1 + len(head.lines) // 32)


def _opened(request: Request, pieces: Iterator[str], live: bool) -> tuple[Head, int, Rewriter]:
    """The head of the table, its first line of samples, and what makes that table of the text."""
    head = Head(pieces)
    if isinstance(found := _start(request, head, live), int):
        return head, found, lambda same: same
    rewritten = partial(found.as_table, request)
    head = Head(rewritten(head.text_from(0)))
    head.take_up_to(found.start + 2 if live else _HEAD_LINES)
    return head, found.start + 1, rewritten


def _running_plan(request: Request, preamble: Preamble, example: str, samples: float) -> _Plan:
    def read(pieces: Iterator[str]) -> Iterator[np.ndarray]:
        return running(request, pieces, comma=separator_of(example.strip("[], ")) == ",")

    return _Plan(request.rate(preamble.fs_hz), preamble.lead, preamble.scale_mv, read, samples)


def _runs_on(table: Table, live: bool) -> bool:
    """Whether rows without names hold one signal's samples in turn, and not one of each signal."""
    if len(table.names) < 2 or any(table.names) or table.dated(0) or not table.examples[0]:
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


def _tag_before(table: Table, place: int) -> str:
    """The lead that every row names ahead of its sample, as in `ECG,336`."""
    tags = set(table.cells(place - 1)) if place else set()
    return impersonal(tag) if len(tags) == 1 and is_ecg(tag := tags.pop()) else ""


def _table_plan(request: Request, table: Table, preamble: Preamble) -> _Plan:
    times, timing = _times(request, table, preamble)
    names, shown = table.names, table.shown
    if names == [""]:
        names = shown = [preamble.lead]
    others = [place for place in range(len(names)) if place not in times]
    unfit = [place for place in others if not table.examples[place] and not is_ecg(names[place])]
    barred = times if unfit == others else [*times, *unfit]
    place = choose(request, names, barred, shown)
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

    name = shown[place] or _tag_before(table, place)
    return _Plan(fs_hz, name if is_ecg(name) else preamble.lead or name, scale_mv, read)


def _plan(request: Request, head: Head, start: int, live: bool) -> _Plan:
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


def _settled(request: Request, head: Head, start: int) -> bool:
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
    arriving = decoded(contents)
    if (first := next(filter(None, arriving), None)) is None:
        return request.signal(request.rate(None), "", None, None, lambda: iter(()))
    head, start, _ = _opened(request, chain([first], arriving), live=True)
    for rows in _LIVE_ROWS:
        head.take_up_to(start + rows)
        if head.ended or _settled(request, head, start):
            break
    plan, pieces = _plan(request, head, start, live=True), head.text_from(start)
    return request.signal(plan.fs_hz, plan.lead, plan.scale_mv, None, lambda: plan.read(pieces))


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
    head, start, rewritten = _opened(request, file_pieces(path), live=False)

    def pieces() -> Iterator[str]:
        return rewritten(file_pieces(path))

    lines = head.lines[start:]
    rows = [] if lines else _long_rows(_past(pieces(), start))
    row = rows[choose(request, [""] * len(rows))] if 1 < len(rows) <= MAX_COLUMNS else None
    if len(rows) > MAX_COLUMNS:
        request.warn("has long lines of numbers, which are read as samples in turn")
    plan = _plan(request, head, start, live=False)

    with path.open("rb") as stream:
        chars = path.stat().st_size / (2 if b"\0" in stream.read(64) else 1)
    line_chars = np.mean([len(line) + 1 for line in lines] or np.inf)
    samples = int(chars / line_chars * plan.line_samples) or None

    def blocks() -> Iterator[np.ndarray]:
        rest = _past(pieces(), start + (row or 0))
        return plan.read(rest if row is None else _line(rest))

    return request.signal(plan.fs_hz, plan.lead, plan.scale_mv, samples, blocks)
