"""A training record as another wearer and another device might have given it."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from leanbeat.base.errors import InputError
from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.augment.noise import (
    Recorded,
    Rng,
    any_noise,
    drift,
    episodes,
    filtered,
    jolts,
    log_uniform,
)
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


def excerpt(record: Record, beats: slice, reach_s: float = 0.45) -> Record:
    """From `reach_s` before the first of these beats to as long after the last."""
    peaks, reach = record.beat_samples[beats], round(reach_s * record.fs_hz)
    first = max(0, peaks[0] - reach)
    return replace(
        record,
        signal_mv=record.signal_mv[first : peaks[-1] + reach + 1],
        beat_samples=peaks - first,
        beat_symbols=record.beat_symbols[beats],
        rhythms=tuple((max(0, start - first), code) for start, code in record.rhythms),
    )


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


def passing_noise(
    record: Record, rng: Rng, recorded: Recorded, least: float, most: float, share: float
) -> np.ndarray:
    """Over `share` of the time, with a deviation of `least` to `most` of the QRS."""
    fs_hz, noise = record.fs_hz, np.zeros(len(record.signal_mv))
    size = qrs_size(record.signal_mv, fs_hz, record.beat_samples)
    for part in episodes(rng, len(noise), 2 * fs_hz, 60 * fs_hz):
        count = len(noise[part])
        if rng.random() < share:
            fade = np.minimum(np.minimum(np.arange(count), np.arange(count)[::-1]) / fs_hz * 4, 1)
            loudness = size * log_uniform(rng, least, most) * fade
            noise[part] = loudness * any_noise(rng, count, fs_hz, recorded)
    return noise + size * log_uniform(rng, 0.005, 0.2) * drift(rng, len(noise), 2 * fs_hz)


def passing_jolts(record: Record, rng: Rng) -> np.ndarray:
    """Of about the QRS's size, or several times that."""
    size = qrs_size(record.signal_mv, record.fs_hz, record.beat_samples)
    return size * log_uniform(rng, 0.4, 3) * jolts(rng, len(record.signal_mv), record.fs_hz)


def pacing_spikes(record: Record, rng: Rng) -> np.ndarray:
    """Ahead of the P wave, the QRS or both, of the beats that are not ectopic."""
    fs_hz, spikes = record.fs_hz, np.zeros(len(record.signal_mv))
    size = qrs_size(record.signal_mv, fs_hz, record.beat_samples)
    peaks = record.beat_samples[np.isin(record.beat_symbols, list(SYMBOLS["N"]))]
    atrial, ventricular = rng.uniform(0.14, 0.28), rng.uniform(0.02, 0.09)
    for ahead_s in ((atrial,), (ventricular,), (atrial, ventricular))[rng.integers(3)]:
        height = size * log_uniform(rng, 0.2, 8) * rng.choice((-1, 1))
        places = (peaks - round(ahead_s * fs_hz)).clip(0)
        spikes[places] += height * rng.uniform(rng.uniform(0.1, 1), 1, len(places))
    return filtered(spikes, fs_hz, 0.05, rng.choice((fs_hz, log_uniform(rng, 40, 150))))


def with_gain_steps(signal: np.ndarray, fs_hz: float, rng: Rng) -> np.ndarray:
    """The gain jumps now and then, by up to fifteen times."""
    gains = np.ones(len(signal))
    for part in episodes(rng, len(signal), 8 * fs_hz, 80 * fs_hz)[1::2]:
        gains[part] = log_uniform(rng, 0.065, 0.5)
    return np.asarray(filtered(signal - signal[0], fs_hz, 0.3, fs_hz) * gains)


def with_lost_packets(signal: np.ndarray, fs_hz: float, rng: Rng) -> np.ndarray:
    """NaN stands for their samples."""
    length = max(1, round(log_uniform(rng, 0.02, 0.2) * fs_hz))
    lost = rng.random(len(signal) // length + 1) < log_uniform(rng, 0.005, 0.05)
    return np.where(lost.repeat(length)[: len(signal)], np.nan, signal)
