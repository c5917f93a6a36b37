"""More training beats for a model of new wearers: varied records, cut by the front end."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ecg.beats import Beats, join
from ecg.cutting import labels_of
from ecg.front import wearer_windows
from ecg.noise import Rng, episodes
from ecg.progress import Progress, tracked
from ecg.records import Record, read_record
from ecg.retime import retime
from ecg.splits import Split
from ecg.tasks import Task
from ecg.vary import another_device, another_view, other_lead, passing_noise
from ecg.windows import InputRecipe

COPIES = {"inter": 16, "intra": 3}
_NORMAL_SHARE = 0.3  # of a copy's beats of the first class, which are most of any record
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


def varied_windows(
    record: Record, other: np.ndarray | None, rng: Rng, *, mild: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Of one copy, in parts: windows, their symbols, and which of the record's beats each is.

    A mild copy keeps the lead and the rhythm.
    """
    if not mild:
        record = another_view(record, other, rng)
        record = retime(record, rng) if rng.random() < 0.5 else record
    record = another_device(record, rng, 1.03 if mild else 1.2)
    noise = passing_noise(record, rng, 0.004, 0.02 if mild else 0.1, rng.random())
    signal, fs_hz = record.signal_mv + noise, record.fs_hz
    places, beats = _as_detected(record, rng)
    longest = 60 * fs_hz if rng.random() < 0.15 and not mild else 50 * len(signal)
    for part in episodes(rng, len(signal), longest / 6, longest):  # each starts from nothing
        inside = (places >= part.start) & (places < part.stop)
        windows = wearer_windows(signal[part], fs_hz, places[inside] - part.start)
        real = beats[inside] >= 0
        yield windows[real], record.beat_symbols[beats[inside][real]], beats[inside][real]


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
        for copy in range(COPIES[split.protocol]):
            rng = np.random.default_rng((number, copy))
            for windows, symbols, beats in varied_windows(record, other, rng, mild=mild):
                labels = labels_of(symbols, task, train.classes)
                kept = (labels > 0) | ((labels == 0) & (rng.random(len(labels)) < _NORMAL_SHARE))
                places = np.full(len(beats), number), record.beat_samples[beats]
                varied = Beats(windows, labels, *places, train.classes, train.source)
                parts.append(varied[kept & allowed[beats]])
    return join(parts)
