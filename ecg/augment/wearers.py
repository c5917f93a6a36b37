"""More training beats for a model of new wearers: varied records, cut by the front end."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from leanbeat.base.progress import Progress, tracked
from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.augment.noise import Rng, episodes
from leanbeat.ecg.augment.retime import retime
from leanbeat.ecg.augment.vary import another_device, another_view, other_lead, passing_noise
from leanbeat.ecg.beats import Beats, join
from leanbeat.ecg.datasets.cutting import labels_of
from leanbeat.ecg.datasets.tasks import Task
from leanbeat.ecg.front import wearer_windows
from leanbeat.ecg.records import Record, read_record
from leanbeat.ecg.splits import Split
from leanbeat.ecg.windows.cut import InputRecipe

COPIES = {"inter": 16, "intra": 3}
# The share of a copy's beats that is kept, by the symbol that they had and still have. Normal beats
# are most of any record. The real supraventricular ones come from a few wearers, whose quirks a
# network learns if it meets them often.
_KEPT = dict.fromkeys(SYMBOLS["N"], 0.5)
_KEPT_OF_NEW_WEARERS = _KEPT | dict.fromkeys(SYMBOLS["S"], 0.15)
_RETIMED = 0.65
_JITTER_S = 0.012
_MISTAKES = 0.002  # the share of beats that a detector misses, and of false ones


def _as_detected(record: Record, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Where a detector might find beats, and which beat each is, or -1."""
    peaks, total = record.beat_samples, len(record.signal_mv)
    kept = np.flatnonzero(rng.random(len(peaks)) >= _MISTAKES)
    false = rng.integers(total, size=rng.binomial(len(peaks), _MISTAKES))
    moved = peaks[kept] + rng.normal(0, _JITTER_S * record.fs_hz, len(kept))
    places = np.concatenate([moved.round().astype(np.int64), false]).clip(0, total - 1)
    order = np.argsort(places, kind="stable")
    return places[order], np.concatenate([kept, np.full(len(false), -1)])[order]


def _excerpt(
    record: Record, other: np.ndarray | None, beats: slice
) -> tuple[Record, np.ndarray | None]:
    peaks, reach = record.beat_samples[beats], round(0.45 * record.fs_hz)
    part = slice(max(0, peaks[0] - reach), peaks[-1] + reach)
    excerpt = replace(
        record,
        signal_mv=record.signal_mv[part],
        beat_samples=peaks - part.start,
        beat_symbols=record.beat_symbols[beats],
        rhythms=tuple((max(0, start - part.start), code) for start, code in record.rhythms),
    )
    return excerpt, None if other is None else other[part]


def varied_windows(
    whole: Record, other: np.ndarray | None, rng: Rng, *, mild: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Of one copy, in parts: windows, their symbols, and which of the record's beats each is.

    Each part is another wearer, met for the first time. A mild copy is of the same wearer.
    """
    count = len(whole.beat_samples)
    lengths = (count, count) if mild else (10, 60) if rng.random() < 0.1 else (150, 900)
    for part in episodes(rng, count, *lengths):
        if part.stop - part.start < 3:
            continue
        record, second = _excerpt(whole, other, part)
        if not mild:
            record = another_view(record, second, rng)
            record = retime(record, rng) if rng.random() < _RETIMED else record
        record = another_device(record, rng, 1.03 if mild else 1.2)
        noise = passing_noise(record, rng, 0.004, 0.02 if mild else 0.1, rng.random())
        places, beats = _as_detected(record, rng)
        windows, real = wearer_windows(record.signal_mv + noise, record.fs_hz, places), beats >= 0
        yield windows[real], record.beat_symbols[beats[real]], part.start + beats[real]


def with_copies(
    train: Beats,
    task: Task,
    paths: Mapping[int, Path],
    recipe: InputRecipe,
    split: Split,
    progress: Progress,
) -> Beats:
    """`train`, and copies of its own beats alone. The intra protocol's wearers are not new."""
    parts, mild = [train], split.protocol == "intra"
    for number in tracked(np.unique(train.records).tolist(), "varying records", progress):
        record = read_record(paths[number], recipe.leads)
        other = None if mild else other_lead(paths[number], record)
        allowed = np.isin(record.beat_samples, train.samples[train.records == number])
        by_symbol = _KEPT if mild else _KEPT_OF_NEW_WEARERS
        shares = np.array([by_symbol.get(symbol, 1) for symbol in record.beat_symbols])
        for copy in range(COPIES[split.protocol]):
            rng = np.random.default_rng((number, copy))
            for windows, symbols, beats in varied_windows(record, other, rng, mild=mild):
                labels = labels_of(symbols, task, train.classes)
                chances = np.where(symbols == record.beat_symbols[beats], shares[beats], 1)
                kept = (labels >= 0) & (rng.random(len(labels)) < chances)
                places = np.full(len(beats), number), record.beat_samples[beats]
                varied = Beats(windows, labels, *places, train.classes, train.source)
                parts.append(varied[kept & allowed[beats]])
    return join(parts)
