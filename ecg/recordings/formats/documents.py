"""JSON, and tables with packed cells: nested values, which are loaded whole and become arrays."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.ecg.recordings.clock import measure
from leanbeat.ecg.recordings.formats.arrays import MAX_SIGNALS, Contents
from leanbeat.ecg.recordings.leads import is_ecg, is_other, is_time
from leanbeat.ecg.recordings.signal import Request, Signal
from leanbeat.ecg.recordings.text import packed
from leanbeat.ecg.recordings.text.cells import Stamps, is_stamp, number
from leanbeat.ecg.recordings.text.head import whole_text
from leanbeat.ecg.records import MIN_FS_HZ

MAX_BYTES = 200_000_000  # Python's objects take about ten times as much
_FIX = "save it with one sample a row"
_OPENING = re.compile(r'\s*(\{\s*"|\[\s*\{\s*"|\[\s*\[[^\[\]]*\]\s*,)')
_LABEL = re.compile(r"(.*\.)?(lead|channel|signal|sensor)?[ _]?(name|label|type|id|display)?", re.I)
_SPACE = re.compile(r"\s*")
_MOST_LEADS = 16  # a longer list of records with samples in each is a list of packets
_STRIP_SAMPLES = 2000  # a packet this long may be a recording of its own
_STRIP_GAP = 1000  # missing samples that part such recordings

Record = dict[str, Any]


def _scalar(value: Any) -> float | None:
    if isinstance(value, str):
        return number(re.sub(r"(?i)\s*(hz|hertz)$", "", value))
    if value is None:
        return np.nan
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else None


def _series(values: Sequence[Any]) -> np.ndarray | None:
    """Numbers, or dates as seconds. None if the values are neither."""
    example = next((value for value in values if value not in (None, "")), None)
    if isinstance(example, str) and is_stamp(example):
        return Stamps(example)([str(value) for value in values])
    if example is None or _scalar(example) is None:
        return None
    return np.array([_scalar(value) for value in values], np.float64)


def _samples(value: Any) -> np.ndarray | None:
    """Of a list of numbers, a list of such lists, or a text of numbers."""
    if isinstance(value, str):
        return packed.unpacked(value)
    if not isinstance(value, list) or not value:
        return None
    if not isinstance(value[0], list):
        return _series(value)
    if len({len(row) for row in value}) > 1:
        return _series([cell for row in value for cell in row])
    if len(value[0]) > len(value):
        lines = [_series(row) for row in value]
    else:
        lines = [_series(column) for column in zip(*value, strict=True)]
    kept = [line for line in lines if line is not None]
    return _rows_or_run(np.array(kept).T, len(value[0]) > len(value)) if kept else None


def _rows_or_run(table: np.ndarray, by_column: bool = False) -> np.ndarray:
    """(samples, leads), or flat where the stored rows are one signal's packets in turn."""
    stored = table.T if by_column else table
    if min(stored.shape) < 2 or (by_column and len(stored) <= _MOST_LEADS):
        return table
    along, down = (np.nanmean(abs(np.diff(stored, axis=axis))) for axis in (1, 0))
    return stored.ravel() if along < 0.7 * down else table


def _flat(record: Record, prefix: str = "") -> Record:
    found: Record = {}
    for key, value in record.items():
        if isinstance(value, dict):
            found |= _flat(value, f"{prefix}{key}.")
        else:
            found[f"{prefix}{key}"] = value
    return found


def _label(record: Record) -> str:
    """What a record calls its signal, as in `{"lead": "II", "samples": [...]}`."""
    texts = (own for key, own in record.items() if _LABEL.fullmatch(key) and isinstance(own, str))
    return next((text for text in texts if is_ecg(text) or is_other(text)), "")


class _Walk:
    def __init__(self, request: Request) -> None:
        self._request, self.contents = request, Contents()

    def add(self, name: str, value: Any, label: str = "") -> None:
        if isinstance(value, dict) and len(value) > MAX_SIGNALS and all(map(str.isdigit, value)):
            self.add(name, list(value.values()), label)  # a column, as pandas writes it
        elif isinstance(value, dict):
            label = _label(value) or label
            for key, inner in value.items():
                self.add(f"{name}.{key}".lstrip("."), inner, label)
        elif isinstance(value, list) and value and all(isinstance(own, dict) for own in value):
            self._add_records(name, value, label)
        elif (samples := _samples(value)) is not None:
            self._add_array(name, samples, label)
        elif (scalar := _scalar(value)) is not None and np.isfinite(scalar):
            self.contents.numbers[name] = scalar
        elif isinstance(value, str):
            self.contents.texts[name] = [value]
        elif isinstance(value, list) and len(value) <= MAX_SIGNALS:
            self.contents.texts[name] = [own for own in value if isinstance(own, str)]

    def _add_array(self, name: str, array: np.ndarray, label: str) -> None:
        """Its own key names it best, then its record's label, and then the keys above it."""
        key = name.rpartition(".")[2]
        self.contents.add_sliced(name, array, key if is_ecg(key) or is_other(key) else label)

    def _add_records(self, name: str, records: list[Record], label: str) -> None:
        """They are separate signals, or one signal's packets, or its single samples."""
        flat = [_flat(record) for record in records]
        holds_samples = any(_samples(own) is not None for r in flat[:9] for own in r.values())
        labels = dict.fromkeys(_label(record) for record in flat[:1000])
        timed = any(is_time(key) for key in flat[0])
        if len(records) == 1:
            self.add(name, records[0], label)
        elif len(labels) > 1 and len(labels) <= MAX_SIGNALS:
            for place, own in enumerate(labels):
                alike = [record for record in flat if _label(record) == own]
                self._add_records(f"{name}.{place + 1}", alike, own or label)
        elif holds_samples and not timed and len(records) <= _MOST_LEADS:
            if self._request.lead is None:
                self._request.warn(f"holds {len(records)} records of samples: --lead picks one")
            for place, record in enumerate(records):
                self.add(f"{name}.{place + 1}", record, label)
        else:
            self._add_rows(name, flat, next(iter(labels)) or label)

    def _add_rows(self, name: str, rows: list[Record], label: str) -> None:
        keys = dict.fromkeys(key for row in rows[:1000] for key in row)
        columns = {f"{name}.{key}".lstrip("."): [row.get(key) for row in rows] for key in keys}
        packets, singles = {}, {}
        for key, cells in columns.items():
            nested = any(
                isinstance(cell, list) and cell and isinstance(cell[0], dict) for cell in cells
            )
            if nested:
                self.add(key, [own for cell in cells for own in cell or ()], label)
            elif any(_samples(cell) is not None for cell in cells[:9]):
                packets[key] = [np.empty(0) if (s := _samples(c)) is None else s for c in cells]
            elif all(cell == cells[0] for cell in cells) and not is_ecg(key.rpartition(".")[2]):
                self.add(key, cells[0])
            elif (series := _series(cells)) is not None:
                singles[key] = series
        if not packets:
            for key, series in singles.items():
                self._add_array(key, series, label)
            return
        times = {key: series for key, series in singles.items() if is_time(key)}
        for key, own in packets.items():
            self._add_packets(key, own, times, label)

    def _add_packets(
        self, name: str, packets: list[np.ndarray], times: dict[str, np.ndarray], label: str
    ) -> None:
        lengths = [len(packet) for packet in packets]
        alike = len(set(lengths)) == 1 and packets[0].ndim == 1 and lengths[0] <= _MOST_LEADS
        if alike and (table := _rows_or_run(np.array(packets))).ndim == 2:  # a value for each lead
            packets, lengths = [table], [1] * len(packets)
        stamps = {key: np.repeat(series, lengths) for key, series in times.items()}
        if stamps and np.median(lengths) >= _STRIP_SAMPLES and not _continuous(stamps):
            self._request.warn(
                f"holds {len(packets)} recordings, which are read in turn with a short gap between"
            )
            gap = np.full((_STRIP_GAP, *packets[0].shape[1:]), np.nan)
            packets, stamps = [part for own in packets for part in (gap, own)][1:], {}
        self._add_array(name, np.concatenate([own for own in packets if len(own)]), label)
        for key, series in stamps.items():
            self._add_array(key, series, "")


def _continuous(stamps: dict[str, np.ndarray]) -> bool:
    """Whether each packet starts about as the one before it ends."""
    clocks = (measure(name, series, None) for name, series in stamps.items())
    return any(c and not c.assumed and (c.fs_hz or 0) >= 0.99 * MIN_FS_HZ for c in clocks)


def _signal(request: Request, document: Any) -> Signal:
    walk = _Walk(request)
    walk.add("", document)
    return walk.contents.signal(request)


def is_json(start: str) -> bool:
    """Not a flat list, which is read in parts as text, nor a line of JSON above a table."""
    if not _OPENING.match(start):
        return False
    try:
        _, end = json.JSONDecoder().raw_decode(start.lstrip())
    except ValueError:
        return True
    return start.lstrip()[end:].lstrip()[:1] in ("", "{", "[")


def read_json(request: Request, path: Path) -> Signal:
    """One document, or one a line."""
    request.check_loadable(path, _FIX, MAX_BYTES)
    # Python prints a list as JSON has it, but for the missing values.
    text = re.sub(r"\b(?:nan|None)\b", "NaN", whole_text(path).strip())
    decoder, found, end = json.JSONDecoder(), list[Any](), 0
    while end < len(text):
        try:
            document, end = decoder.raw_decode(text, end)
        except json.JSONDecodeError as error:
            if not found or "\n" in text[end:]:
                raise request.refusal(
                    f"is JSON that breaks off at line {error.lineno}, column {error.colno}: "
                    "export it again"
                ) from None
            request.warn("is cut short in its last line, which is left out")
            break
        found.append(document)
        end = _SPACE.match(text, end).end()  # type: ignore[union-attr]
    return _signal(request, found[0] if len(found) == 1 else found)


def read_packed(request: Request, path: Path, layout: packed.Packed) -> Signal:
    request.check_loadable(path, _FIX, MAX_BYTES)
    return _signal(request, packed.records(whole_text(path), layout))
