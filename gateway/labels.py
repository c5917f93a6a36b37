"""A recording's beats and episodes, kept on disk while it runs, and the files written from them."""

from __future__ import annotations

import tempfile
import weakref
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.base.documents import json_pieces
from leanbeat.base.errors import InputError
from leanbeat.base.files import atomic_path
from leanbeat.ecg.front import BEAT, LABELLED
from leanbeat.ecg.monitor import live
from leanbeat.gateway import run as gateway
from leanbeat.gateway.chain import ended, without_episodes

ANNOTATIONS = (".ann", ".atr", ".qrs")
_PART = 20_000  # events
_NOTE, _TEXT = 22, 63  # WFDB's codes for a comment, and for its text
_SAME_BEATS = 0.95  # at the very same sample, which an annotator's marks are not


class Labels:
    def __init__(self, fs_hz: float) -> None:
        self.fs_hz, self._stretches = fs_hz, list[list[int]]()
        self._episodes = [np.empty(0, live.REPORT)]
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  it lives as long as this does
        weakref.finalize(self, self._file.close)

    def add(self, reports: np.ndarray) -> None:
        """The pieces of a long stretch are joined, under the plainest of their reasons."""
        events = without_episodes(reports)
        self._file.write(events.tobytes())
        if len(episodes := ended(reports)):
            self._episodes.append(episodes)
        for kind, first, end in events[events["kind"] != BEAT][["kind", "sample", "end"]].tolist():
            if self._stretches and (last := self._stretches[-1])[2] == first:
                last[0], last[2] = min(kind, last[0]), end
            else:
                self._stretches.append([kind, first, end])

    def episodes(self) -> np.ndarray:
        """Their last reports, in order of start."""
        if len(self._episodes) > 1:
            self._episodes = [np.sort(np.concatenate(self._episodes), order=["sample", "label"])]
        return self._episodes[0]

    def events(self) -> Iterator[np.ndarray]:
        """The beats and the pieces of stretches, in arrays of LABELLED."""
        self._file.seek(0)
        while content := self._file.read(_PART * LABELLED.itemsize):
            yield np.frombuffer(content, LABELLED)

    def beats(self) -> Iterator[np.ndarray]:
        return (events[events["kind"] == BEAT] for events in self.events())

    def all_beats(self) -> np.ndarray:
        return np.concatenate([np.empty(0, LABELLED), *self.beats()])

    def stretches(self) -> list[dict[str, Any]]:
        return [live.stretch(kind, a, b, self.fs_hz) for kind, a, b in self._stretches]


def check_ending(path: Path, endings: tuple[str, ...] = (".csv", ".json", *ANNOTATIONS)) -> None:
    if path.suffix.lower() not in endings:
        raise InputError(f"cannot tell what to write to {path}: end it in {', '.join(endings)}")


def _signature(annotations: bytes) -> bytes:
    """A comment at sample 0, which WFDB's readers pass over. An edit makes it wrong."""
    text = b"# leanbeat, %08x" % zlib.crc32(annotations)
    return bytes([0, _NOTE << 2, len(text), _TEXT << 2]) + text


def has_signature(path: Path) -> bool:
    if path.suffix.lower() not in ANNOTATIONS:
        return False
    content, length = path.read_bytes(), len(_signature(b""))
    return content[:length] == _signature(content[length:])


def unsigned_beats(path: Path) -> np.ndarray | None:
    """The beats of a file that has the form of the annotations of releases with no signature."""
    if path.suffix.lower() not in ANNOTATIONS or not path.is_file():
        return None
    if not path.read_bytes()[4:].startswith(b"## time resolution"):
        return None
    import wfdb

    try:
        found = wfdb.rdann(str(path.absolute().with_suffix("")), path.suffix[1:])
    except Exception:  # wfdb raises whatever its parsing runs into
        return None
    is_beat = np.array(found.symbol) != "~"
    return None if any(found.aux_note) else found.sample[is_beat]


def holds_same_beats(path: Path, labels: Labels) -> bool:
    """Whether such a file is an earlier release's labelling of this same recording."""
    beats = unsigned_beats(path)
    if beats is None or not len(beats):
        return False
    return bool(np.isin(beats, labels.all_beats()["sample"]).mean() >= _SAME_BEATS)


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
        content = Path(folder, "beats.ann").read_bytes()
        partial.write_bytes(_signature(content) + content)


def write(path: Path, labels: Labels, report: dict[str, Any]) -> None:
    if path.suffix.lower() in ANNOTATIONS:
        _write_annotations(path, labels)
    else:
        _write_text(path, _csv(labels) if path.suffix.lower() == ".csv" else json_pieces(report))
