"""Real windows for each network of the zoo, from PhysioNet's databases.

Each function takes the folder that holds the databases, and gives a part to train on and one to
score on, as (x, y). No record is in both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from leanbeat.ecg.aami import FOUR_CLASSES, SYMBOLS
from leanbeat.ecg.datasets.mitdb import DS1, DS2
from leanbeat.ecg.records import Record, read_record
from leanbeat.ecg.windows.cut import InputRecipe, cut_windows

Part = tuple[Any, np.ndarray]

DIAGNOSES = ("NSR", "TAb", "LAD", "LAnFB", "AF")  # the five commonest in our part of PTB-XL
FS_HZ = 100  # of all windows but single beats
_EVERY_BEAT = 3  # one beat in so many is used, to keep the zoo quick
_QRS_S = 0.06  # on either side of an annotated beat


def _scaled(windows: np.ndarray) -> np.ndarray:
    windows = windows - np.median(windows, axis=-1, keepdims=True)
    return (windows / (windows.std(axis=-1, keepdims=True) + 1e-3)).astype(np.float32)


def _joined(parts: Iterable[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _fifth_held_out(x: np.ndarray, y: np.ndarray) -> tuple[Part, Part]:
    held = np.arange(len(x)) % 5 == 0
    return (x[~held], y[~held]), (x[held], y[held])


def diagnoses(root: Path) -> tuple[Part, Part]:
    records = [wfdb.rdrecord(path.with_suffix("")) for path in sorted(root.glob("ptbxl/*.hea"))]
    x = np.array([record.p_signal.T for record in records], np.float32)
    said = [next(line for line in own.comments if line.startswith("Dx")) for own in records]
    y = [[name in line[3:].strip().split(",") for name in DIAGNOSES] for line in said]
    return _fifth_held_out(x - np.median(x, axis=2, keepdims=True), np.array(y, np.float32))


def fibrillation(root: Path) -> tuple[Part, Part]:
    """The first 10 s of each strip of the 2017 Challenge, and whether it is AF."""
    lines = (root / "cinc2017/REFERENCE-v3.csv").read_text().split()
    strips, labels = [], []
    for name, label in (line.split(",") for line in lines):
        if (root / "cinc2017" / f"{name}.hea").exists():
            samples = wfdb.rdrecord(root / "cinc2017" / name).p_signal[:3000, 0]
            strips.append(np.resize(signal.resample_poly(samples, 1, 3), (1, 1000)))
            labels.append(label == "A")
    return _fifth_held_out(_scaled(np.array(strips)), np.array(labels, np.int64))


def spectrograms(root: Path) -> tuple[Part, Part]:
    """Of the same strips: 16 frequencies at 64 times."""

    def of(strips: np.ndarray) -> np.ndarray:
        frames = sliding_window_view(strips, 32, axis=2)[:, :, ::15][:, :, :64]
        power = np.abs(np.fft.rfft(frames * np.hanning(32)))[..., :16]
        return np.log1p(power).swapaxes(2, 3).astype(np.float32)

    (x, y), (held_x, held_y) = fibrillation(root)
    return (of(x), y), (of(held_x), held_y)


def _by_patient(root: Path, cut: Callable[[Record], tuple[np.ndarray, ...]]) -> list[Any]:
    """From MIT-BIH's DS1, and from its DS2."""
    paths = ([root / "mitdb" / str(number) for number in side] for side in (DS1, DS2))
    return [_joined(cut(read_record(path, ("MLII",))) for path in own) for own in paths]


def _beats(record: Record) -> tuple[np.ndarray, ...]:
    peaks, labels = record.beat_samples, np.full(len(record.beat_samples), -1)
    for index, name in enumerate(FOUR_CLASSES):
        labels[np.isin(record.beat_symbols, list(SYMBOLS[name]))] = index
    intervals = np.pad(np.diff(peaks) / record.fs_hz, 1, "edge").clip(0.2, 3)
    before, after = intervals[:-1], intervals[1:]
    usual = np.median(sliding_window_view(np.pad(before, (19, 0), "edge"), 20), axis=1)
    rr = np.log(np.stack([before, after, before / usual, after / usual], axis=1))
    used = np.flatnonzero(labels >= 0)[::_EVERY_BEAT]
    windows = cut_windows(record.signal_mv, record.fs_hz, peaks[used], InputRecipe())
    return windows, 4 * rr[used].astype(np.float32), labels[used]


def beats(root: Path) -> tuple[Part, Part]:
    train, held = ((x, y) for x, _, y in _by_patient(root, _beats))
    return train, held


def beats_and_rr(root: Path) -> tuple[Part, Part]:
    train, held = (((x, rr), y) for x, rr, y in _by_patient(root, _beats))
    return train, held


def beats_channels_last(root: Path) -> tuple[Part, Part]:
    train, held = ((x.reshape(-1, 128, 1), y) for x, y in beats(root))
    return train, held


def _slices(record: Record, samples: int, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The windows, where each starts, and where the beats are, at FS_HZ."""
    whole = signal.resample_poly(record.signal_mv, FS_HZ, round(record.fs_hz))
    starts = np.arange(0, len(whole) - samples, step)
    windows = _scaled(sliding_window_view(whole, samples)[starts])[:, None]
    return windows, starts, record.beat_samples * FS_HZ / record.fs_hz


def heart_rates(root: Path) -> tuple[Part, Part]:
    """The mean over the annotated beats in 5 s."""

    def cut(record: Record) -> tuple[np.ndarray, ...]:
        windows, starts, peaks = _slices(record, 512, 768)
        first, last = np.searchsorted(peaks, starts), np.searchsorted(peaks, starts + 512) - 1
        used = last > first
        first, last = first[used], last[used]
        rates = 60 * FS_HZ * (last - first) / (peaks[last] - peaks[first])
        return windows[used], rates[:, None].astype(np.float32)

    train, held = _by_patient(root, cut)
    return train, held


def qrs_masks(root: Path) -> tuple[Part, Part]:
    """A fixed stretch about each annotated beat: 1, or 2 if the beat is ventricular."""

    def cut(record: Record) -> tuple[np.ndarray, ...]:
        windows, starts, peaks = _slices(record, 256, 768)
        mask, reach = np.zeros(starts[-1] + 256, np.int64), round(_QRS_S * FS_HZ)
        for peak, symbol in zip(peaks.round().astype(int), record.beat_symbols, strict=True):
            mask[max(0, peak - reach) : peak + reach] = 2 if symbol in SYMBOLS["V"] else 1
        return windows, sliding_window_view(mask, 256)[starts]

    train, held = _by_patient(root, cut)
    return train, held
