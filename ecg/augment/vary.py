"""A training record as another wearer and another device might have given it."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from leanbeat.base.errors import InputError
from leanbeat.ecg.augment.noise import Rng, any_noise, drift, episodes, filtered, log_uniform
from leanbeat.ecg.records import Record, read_recording

_OTHER_LEADS = ("V1", "V2", "V5", "V4", "I", "III", "ECG2")
_RATES_HZ = (100, 125, 130, 200, 250)


def other_lead(path: Path, record: Record) -> np.ndarray | None:
    """Of the record at `path`, if it has one."""
    names = [name for name in _OTHER_LEADS if name.casefold() != record.lead.casefold()]
    try:
        return np.asarray(read_recording(path, names).signals_mv[0])
    except InputError:
        return None


def qrs_size(signal: np.ndarray, fs_hz: float, peaks: np.ndarray) -> float:
    """From its lowest to its highest, for the median beat."""
    reach = np.arange(-round(0.07 * fs_hz), round(0.07 * fs_hz))
    around = signal[(peaks[:, None] + reach).clip(0, len(signal) - 1)]
    return float(np.median(np.ptp(around, axis=1)))


def another_view(record: Record, other: np.ndarray | None, rng: Rng) -> Record:
    """A mixture of its two leads, which is another lead in their plane."""
    angle = rng.choice((0, rng.normal(0, 0.6), rng.uniform(0, np.pi)), p=(0.35, 0.45, 0.2))
    if other is None or not angle:
        return record
    return replace(record, signal_mv=np.cos(angle) * record.signal_mv + np.sin(angle) * other)


def another_device(record: Record, rng: Rng, stretch: float) -> Record:
    """With another band, rate and drifting gain, and up to `stretch` times as fast or as slow."""
    signal, fs_hz = record.signal_mv, record.fs_hz * log_uniform(rng, 1 / stretch, stretch)
    signal = signal - signal[0]
    if rng.random() < 0.4:
        signal = filtered(signal, fs_hz, log_uniform(rng, 0.05, 1.2), log_uniform(rng, 30, 150))
    signal = signal * np.exp(
        rng.uniform(0, 0.2) * drift(rng, len(signal), rng.uniform(2, 60) * fs_hz)
    )
    peaks = record.beat_samples
    rhythms = record.rhythms
    if rng.random() < 0.35:
        ratio = Fraction(rng.choice(_RATES_HZ) / fs_hz).limit_denominator(12)
        if 0 < ratio < 1:
            signal, fs_hz = resample_poly(signal, *ratio.as_integer_ratio()), fs_hz * ratio
            peaks = np.round(peaks * float(ratio)).astype(np.int64).clip(0, len(signal) - 1)
            rhythms = tuple((round(start * ratio), code) for start, code in rhythms)
    return replace(record, fs_hz=fs_hz, signal_mv=signal, beat_samples=peaks, rhythms=rhythms)


def passing_noise(record: Record, rng: Rng, least: float, most: float, share: float) -> np.ndarray:
    """Over `share` of the time, with a deviation of `least` to `most` of the QRS."""
    fs_hz, noise = record.fs_hz, np.zeros(len(record.signal_mv))
    size = qrs_size(record.signal_mv, fs_hz, record.beat_samples)
    for part in episodes(rng, len(noise), 2 * fs_hz, 60 * fs_hz):
        count = len(noise[part])
        if rng.random() < share:
            fade = np.minimum(np.minimum(np.arange(count), np.arange(count)[::-1]) / fs_hz * 4, 1)
            noise[part] = size * log_uniform(rng, least, most) * any_noise(rng, count, fs_hz) * fade
    return noise + size * log_uniform(rng, 0.005, 0.2) * drift(rng, len(noise), 2 * fs_hz)
