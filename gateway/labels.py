"""A recording's labelled beats, kept on disk while it runs, and the files written from them."""

from __future__ import annotations

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.base.documents import json_pieces
from leanbeat.base.errors import InputError
from leanbeat.base.files import atomic_path, check_writable
from leanbeat.ecg.front import BEAT, LABELLED
from leanbeat.gateway import run as gateway

_ANNOTATIONS = (".ann", ".atr", ".qrs")
_PART = 20_000  # events


class Labels:
    def __init__(self, fs_hz: float) -> None:
        self.fs_hz, self._stretches = fs_hz, list[list[int]]()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  it lives as long as this does
        weakref.finalize(self, self._file.close)

    def add(self, events: np.ndarray) -> None:
        """The pieces of a long stretch are joined, under the plainest of their reasons."""
        beats = events["kind"] == BEAT
        self._file.write(events[beats].tobytes())
        for kind, first, end in events[~beats][["kind", "sample", "end"]].tolist():
            if self._stretches and (last := self._stretches[-1])[2] == first:
                last[0], last[2] = min(kind, last[0]), end
            else:
                self._stretches.append([kind, first, end])

    def beats(self) -> Iterator[np.ndarray]:
        self._file.seek(0)
        while content := self._file.read(_PART * LABELLED.itemsize):
            yield np.frombuffer(content, LABELLED)

    def all_beats(self) -> np.ndarray:
        return np.concatenate([np.empty(0, LABELLED), *self.beats()])

    def stretches(self) -> list[dict[str, Any]]:
        return [gateway.stretch(kind, a, b, self.fs_hz) for kind, a, b in self._stretches]


def check_output(path: Path, recording: Path, endings: tuple[str, ...] = ()) -> None:
    endings = endings or (".csv", ".json", *_ANNOTATIONS)
    if path.suffix.lower() not in endings:
        raise InputError(f"cannot tell what to write to {path}: end it in {', '.join(endings)}")
    check_writable(path, folder=False)
    if path.exists() and recording.exists() and path.samefile(recording):
        raise InputError(f"{path} is the recording, and would be lost: choose another name")
    if path.suffix.lower() == ".atr" and path.exists():
        raise InputError(f"{path} may hold reference annotations: move it, or write .ann")


def _write_text(path: Path, pieces: Iterable[str]) -> None:
    with atomic_path(path) as partial, partial.open("w", encoding="ascii", newline="") as file:
        file.writelines(pieces)


def _csv(labels: Labels) -> Iterator[str]:
    yield "sample,time,label,confidence\n"
    for beats in labels.beats():
        yield "".join(gateway.beat_texts(beats, labels.fs_hz, "%d,%.6f,%s,%.4f\n"))


def _write_annotations(path: Path, labels: Labels) -> None:
    """A stretch lies between two marks of signal quality: subtypes -1 (unreadable) and 0."""
    import wfdb

    beats, stretches = labels.all_beats(), labels.stretches()
    marks = np.array([[s["start_sample"], s["end_sample"] - 1] for s in stretches], int).ravel()
    samples = np.concatenate([beats["sample"], marks])
    symbols = np.concatenate([beats["label"], np.full(len(marks), "~")])
    subtypes = np.concatenate([np.zeros(len(beats), int), np.tile([-1, 0], len(stretches))])
    order = np.argsort(samples, kind="stable")
    with tempfile.TemporaryDirectory() as folder, atomic_path(path) as partial:
        wfdb.wrann(
            "beats",  # wfdb refuses most names
            "ann",
            samples[order],
            symbols[order].tolist(),
            subtypes[order].astype(int) if stretches else None,
            fs=labels.fs_hz,
            write_dir=folder,
        )
        shutil.copyfile(Path(folder, "beats.ann"), partial)


def write(path: Path, labels: Labels, report: dict[str, Any]) -> None:
    if path.suffix.lower() in _ANNOTATIONS:
        _write_annotations(path, labels)
    else:
        _write_text(path, _csv(labels) if path.suffix.lower() == ".csv" else json_pieces(report))
