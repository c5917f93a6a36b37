"""A training record's own beats, set to other rhythms and shapes.

Few wearers have ectopic beats, so a network would learn those few. Here normal beats are brought
forward with another P wave, singly and in runs, and count as supraventricular; or give way to
made-up ventricular shapes; or are spaced as in fibrillation, sinus arrhythmia or a pause, and stay
normal. These labels are only trained on.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.augment.noise import Rng, coloured, drift, episodes, filtered, log_uniform
from leanbeat.ecg.records import Record

_AHEAD_S, _QRS_S, _BEHIND_S, _FADE_S = 0.28, 0.07, 0.6, 0.04  # the parts of a beat
_SHORTEST_S = 0.3
_IRREGULAR = ("AFIB", "AFL")


def _atrial(rng: Rng, intervals: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Which beats come early. It changes `intervals`."""
    run = rng.choice((1, log_uniform(rng, 1.2, 8), log_uniform(rng, 8, 50)), p=(0.6, 0.27, 0.13))
    begin, go_on = log_uniform(rng, 0.03, 0.9) / max(1, run / 4), 1 - 1 / run
    coupling, spread = rng.uniform(0.42, 0.88 if run < 2 else 0.74), rng.uniform(0.01, 0.08)
    pause, early = 1 + rng.uniform(0, 0.45) * rng.uniform(0.3, 1.2), np.zeros(len(intervals), bool)
    every = rng.choice((0, 2, 3, 4), p=(0.45, 0.35, 0.15, 0.05)) if run == 1 else 0
    for i in np.flatnonzero(free):
        chance = go_on if early[i - 1] else begin
        if every and early[max(0, i - every) : i].any():  # bigeminy, trigeminy and so on
            chance = 0.93 * (
                early[max(0, i - every) : i].tolist() == [True] + [False] * (every - 1)
            )
        early[i] = i > 0 and rng.random() < chance
    pausing = np.roll(early, 1) & ~early
    factors = np.where(early, np.minimum(coupling * rng.normal(1, spread, len(early)), 0.89), 1)
    intervals *= np.where(pausing, pause * rng.normal(1, 0.05, len(early)), factors)
    return early


def _ventricular(rng: Rng, intervals: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Which beats are ventricular. It changes `intervals`."""
    begin, go_on = log_uniform(rng, 0.02, 0.9), rng.choice((0, 0, rng.uniform(0.1, 0.6)))
    coupling, chosen = rng.uniform(0.45, 1.0), np.zeros(len(intervals), bool)
    paid_back = rng.choice((1, rng.uniform(-0.5, 1)), p=(0.7, 0.3))  # by the pause that follows
    for i in np.flatnonzero(free[:-1] & free[1:]):
        if i and rng.random() < (go_on if chosen[i - 1] else begin):
            chosen[i], early = True, min(coupling * rng.normal(1, 0.06), 1.02)
            intervals[i] = intervals[i + 1] * early
            intervals[i + 1] *= 1 + paid_back * (1 - early)
    return chosen


def ventricular_shape(rng: Rng, times_s: np.ndarray) -> np.ndarray:
    """A wide QRS of two or three waves, about 1 high, and a T wave that points the other way."""
    width_s = log_uniform(rng, 0.013, 0.036)
    waves = [(0.0, 1.0, width_s)]
    waves += [
        (side * width_s * rng.uniform(1.2, 2.6), rng.uniform(-0.9, 0.5) * size, width_s * own)
        for side, size, own in ((-1, 0.5, rng.uniform(0.5, 1)), (1, 1, rng.uniform(0.6, 1.4)))
    ]
    area = sum(height * own_s for _, height, own_s in waves)
    t_height = -area / 0.06 * rng.uniform(0.2, 1.2) + rng.normal(0, 0.06)
    waves += [(rng.uniform(0.2, 0.34), t_height, rng.uniform(0.04, 0.08))]
    waves += [(0.13, t_height * rng.uniform(0, 0.6), 0.05)]
    return sum(
        (height * np.exp(-0.5 * ((times_s - at_s) / own_s) ** 2) for at_s, height, own_s in waves),
        start=0 * times_s,
    )


def bump(rng: Rng, times_s: np.ndarray, at_s: float, width_s: float, size: float) -> np.ndarray:
    """A smooth wave of either sign, whose height has a deviation of `size`."""
    return rng.normal(0, size) * np.exp(-0.5 * ((times_s - at_s) / width_s) ** 2)


def _widened(rng: Rng, beat: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """A ventricular beat as some leads show it: much like `beat`, but with a wider QRS."""
    inside, stretch = np.abs(times_s) < _QRS_S, rng.uniform(1.1, 1.7)
    shift_s = (times_s * (1 - 1 / stretch)).clip(-_QRS_S * (stretch - 1), _QRS_S * (stretch - 1))
    wider = np.interp(times_s - shift_s, times_s, beat) * rng.lognormal(0.05, 0.3)
    other = ventricular_shape(rng, times_s)
    return wider + other / np.ptp(other) * np.ptp(beat[inside]) * rng.normal(0, 0.35)


def _sinus(rng: Rng, count: int) -> np.ndarray:
    breath = np.sin(2 * np.pi * np.cumsum(rng.normal(1, 0.2, count)) / rng.uniform(3, 10))
    pauses = rng.random(count) < rng.choice((0, 0.04))
    wander = np.exp(rng.uniform(0, 0.12) * drift(rng, count, log_uniform(rng, 5, 60)))
    return (
        (1 + rng.uniform(0, 0.14) * breath)
        * wander
        * np.where(pauses, rng.uniform(1.3, 2.1, count), 1)
    )


def _ramp(places: np.ndarray, fs_hz: float) -> np.ndarray:
    return np.clip(0.5 + places / (_FADE_S * fs_hz), 0, 1)


def _parts(record: Record, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each beat's P wave, and the rest of it up to the next one's: both (beats, reach)."""
    fs_hz, old = record.fs_hz, record.beat_samples
    padded = np.pad(filtered(record.signal_mv, fs_hz, 0.3, fs_hz), len(reach))
    gaps = np.diff(old, prepend=old[0] - fs_hz, append=old[-1] + fs_hz)[:, None]
    aheads = np.minimum(_AHEAD_S * fs_hz, 0.4 * gaps)
    first, last = aheads[:-1], np.minimum(gaps[1:] - aheads[1:], _BEHIND_S * fs_hz)
    beats = padded[old[:, None] + reach + len(reach)]
    level = np.median(beats[:, reach < -_QRS_S * fs_hz], axis=1, keepdims=True)
    beats = (beats - level) * _ramp(reach + first, fs_hz) * _ramp(last - reach, fs_hz)
    p_waves = beats * _ramp(-_QRS_S * fs_hz - reach, fs_hz)
    return p_waves, beats - p_waves


def _reshape(
    rng: Rng, p_waves: np.ndarray, rests: np.ndarray, conducted: np.ndarray, times_s: np.ndarray
) -> None:
    """Gives the beats that come from the atria another wearer's P wave, QRS and T wave."""
    height = np.median(np.ptp(rests, axis=1))

    def wave(at_s: float, width_s: float, size: float) -> np.ndarray:
        return height * bump(rng, times_s, at_s, width_s, size)

    p_waves *= rng.uniform(0, 1.5)
    p_waves[conducted] += wave(rng.uniform(-0.24, -0.11), rng.uniform(0.015, 0.03), 0.07)
    change = wave(rng.uniform(0.18, 0.34), rng.uniform(0.035, 0.07), 0.18)
    change += wave(rng.uniform(-0.03, 0.07), rng.uniform(0.008, 0.025), 0.35)
    if rng.random() < 0.25:  # a bundle branch block
        change += ventricular_shape(rng, times_s) * height * rng.normal(0, 1.5)
    rests[conducted] += change * rng.normal(1, 0.05, (conducted.sum(), 1))


def retime(record: Record, rng: Rng, subtle: bool = False) -> Record:
    """As many beats, in the same order. `subtle` makes more V beats, all like normal ones."""
    fs_hz, count = record.fs_hz, len(record.beat_samples)
    intervals = np.diff(record.beat_samples, prepend=record.beat_samples[0] - fs_hz) / fs_hz
    intervals *= log_uniform(rng, 0.72, 1.6) * (0.8 / np.median(intervals)) ** rng.random()
    normal = np.isin(record.beat_symbols, list("NLR"))
    free = normal & np.roll(normal, 1) & ~record.in_rhythm(_IRREGULAR, record.beat_samples)
    # Not every database marks fibrillation, in which no beat can be told to be early.
    free &= median_filter(np.abs(np.diff(np.log(intervals.clip(0.1)), prepend=0)), 15) < 0.12
    atrial = np.isin(record.beat_symbols, list(SYMBOLS["S"]))
    early, fibrillating = np.zeros(count, bool), np.zeros(count, bool)
    reach = np.arange(-round((_AHEAD_S + _FADE_S) * fs_hz), round((_BEHIND_S + _FADE_S) * fs_hz))
    (p_waves, rests), wide = _parts(record, reach), np.zeros(count, bool)
    if rng.random() < 0.7:
        _reshape(rng, p_waves, rests, normal | atrial, reach / fs_hz)
    usual = np.median((rests[normal] if normal.any() else rests)[:40], axis=0)
    shares = (0.35, 0.1, 0.1, 0.45) if subtle else (0.38, 0.17, 0.25, 0.2)  # of the four kinds
    p_gains, p_shifts = np.ones(count), np.zeros(count, int)
    for part in episodes(rng, count, 60, 600):
        size, kind = len(intervals[part]), rng.choice(4, p=shares)
        if kind == 0:
            early[part] = _atrial(rng, intervals[part], free[part])
            gain = rng.choice((1, rng.uniform(-1, 1.8)), p=(0.15, 0.85))
            p_gains[part][early[part]] = gain
            p_shifts[part][early[part]] = round(rng.uniform(-0.03, 0.04) * fs_hz)
        elif kind == 1:
            intervals[part] *= _sinus(rng, size)
        elif kind == 2:
            mean = np.median(intervals[part]) * rng.uniform(0.45, 1.05)
            drawn = mean * rng.lognormal(0, rng.uniform(0.1, 0.3), size)
            intervals[part] = np.where(normal[part], drawn, np.minimum(intervals[part], drawn))
            fibrillating[part], p_gains[part] = True, 0
        if kind == 3 or (kind == 2 and rng.random() < 0.4):
            wide[part] = _ventricular(rng, intervals[part], free[part])
            height = np.median(np.ptp(rests[part], axis=1))
            for run in episodes(rng, size, 20, 300):
                own = wide[part][run]
                if subtle:
                    shape = _widened(rng, usual, reach / fs_hz)
                else:
                    shape = ventricular_shape(rng, reach / fs_hz) * rng.choice((-1, 1))
                    shape *= height * rng.lognormal(0.1, 0.4) / np.ptp(shape)
                rests[part][run][own] = shape * rng.normal(1, 0.08, (own.sum(), 1))
    p_gains[wide] = 0
    peaks = np.round((1 + np.cumsum(intervals.clip(_SHORTEST_S, 3))) * fs_hz).astype(np.int64)
    places, total = peaks[:, None] + reach, peaks[-1] + round(2 * fs_hz)
    signal = np.bincount(places.ravel(), rests.ravel(), total)
    moved = (places + p_shifts[:, None]).ravel()
    signal += np.bincount(moved, (p_waves * p_gains[:, None]).ravel(), total)
    waves = np.interp(np.arange(len(signal)), peaks, fibrillating) * log_uniform(rng, 0.005, 0.05)
    signal += waves * coloured(rng, len(signal), fs_hz, 4, 8)
    signal += log_uniform(rng, 0.003, 0.02) * coloured(rng, len(signal), fs_hz, 0.5, 60)
    made = [wide, early, fibrillating & atrial]
    symbols = np.select(made, ["V", "A", "N"], record.beat_symbols)
    return replace(record, signal_mv=signal, beat_samples=peaks, beat_symbols=symbols, rhythms=())
