"""Labelled beats cut from records, and the cache that saves cutting them again."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from ecg import mitdb
from ecg.files import cache_folder, write_atomically
from ecg.progress import Progress, silent, tracked
from ecg.records import Record, read_record
from ecg.windows import InputRecipe, cut_windows

_CUT_VERSION = 1  # part of the cache's key: raise it when the same recipe gives other windows
_ARRAYS = ("windows", "labels", "records", "samples")


@dataclass(frozen=True)
class Beats:
    windows: np.ndarray  # float32 (beats, leads, samples)
    labels: np.ndarray  # indices into `classes`
    records: np.ndarray  # the number of each beat's record
    samples: np.ndarray  # where in that record it lies
    classes: tuple[str, ...]
    simulated: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, which: np.ndarray | slice) -> Beats:
        return replace(self, **{name: getattr(self, name)[which] for name in _ARRAYS})

    @property
    def source(self) -> str:
        return "simulated" if self.simulated else mitdb.NAME

    def counts(self) -> dict[str, int]:
        totals = np.bincount(self.labels, minlength=len(self.classes))
        return dict(zip(self.classes, totals.tolist(), strict=True))

    def spread(self, count: int) -> Beats:
        """At most `count` beats, evenly spaced, so from every record."""
        return self[np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)]


def cut_beats(
    records: Iterable[Record], recipe: InputRecipe, classes: Sequence[str], simulated: bool = False
) -> Beats:
    """Every beat of `classes`, in record and then time order."""
    parts = []
    for record in records:
        wanted = np.isin(record.beat_classes, classes)
        samples = record.beat_samples[wanted].astype(np.int64)
        labels = np.array([classes.index(c) for c in record.beat_classes[wanted]], dtype=np.int64)
        windows = cut_windows(record.signal_mv, record.fs_hz, samples, recipe)
        parts.append((windows, labels, np.full_like(samples, int(record.name)), samples))
    windows, labels, numbers, samples = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Beats(windows, labels, numbers, samples, tuple(classes), simulated)


def mitdb_beats(
    folder: Path, recipe: InputRecipe, classes: Sequence[str], progress: Progress = silent
) -> Beats:
    """The beats of all 48 records, from the cache if these files were cut this way before."""
    key = repr((_CUT_VERSION, mitdb.fingerprint(folder), recipe, tuple(classes)))
    cached = cache_folder() / "beats" / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.beats"
    with contextlib.suppress(OSError, SafetensorError, KeyError):
        arrays = load_file(cached)
        windows, labels, numbers, samples = (arrays[name] for name in _ARRAYS)
        return Beats(windows, labels, numbers, samples, tuple(classes))

    paths = tracked([folder / str(number) for number in mitdb.RECORDS], "cutting beats", progress)
    beats = cut_beats((read_record(path, recipe.leads) for path in paths), recipe, classes)
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        write_atomically(cached, save({name: getattr(beats, name) for name in _ARRAYS}))
    return beats
