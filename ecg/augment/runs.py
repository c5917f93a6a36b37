"""Lasting rhythms that databases have little of, spliced from a training record's own beats:
ventricular and supraventricular tachycardia, and P waves that no QRS follows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.augment.noise import Rng, coloured, drift, episodes, log_uniform
from leanbeat.ecg.augment.retime import bump, ventricular_shape
from leanbeat.ecg.augment.vary import qrs_size
from leanbeat.ecg.records import Record

_REACH_S = 0.55  # of a beat, on each side


def _reach(fs_hz: float) -> np.ndarray:
    return np.arange(-round(_REACH_S * fs_hz), round(_REACH_S * fs_hz) + 1)


def _own_beats(record: Record, symbols: str, rng: Rng) -> np.ndarray:
    """(beats, reach), of those that no other beat crowds. Mostly they are of one shape."""
    peaks, fs_hz, reach = record.beat_samples, record.fs_hz, _reach(record.fs_hz)
    gaps_s = np.diff(peaks, prepend=0, append=len(record.signal_mv)) / fs_hz
    clear = (gaps_s[:-1] > 0.33) & (gaps_s[1:] > 0.5)
    chosen = rng.permutation(peaks[clear & np.isin(record.beat_symbols, list(symbols))])[:60]
    beats = record.signal_mv[(chosen[:, None] + reach).clip(0, len(record.signal_mv) - 1)]
    if len(beats) < 3 or rng.random() < 0.4:
        return beats
    complexes = beats[:, np.abs(reach) < 0.12 * fs_hz]
    complexes = complexes - complexes.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(complexes, axis=1)
    return beats[complexes @ complexes[0] >= 0.85 * sizes * sizes[0]]


def _made_up_beats(record: Record, rng: Rng) -> np.ndarray:
    shape = ventricular_shape(rng, _reach(record.fs_hz) / record.fs_hz) * rng.choice((-1, 1))
    size = qrs_size(record.signal_mv, record.fs_hz, record.beat_samples)
    return shape * size * rng.lognormal(0.1, 0.4) / np.ptp(shape) * rng.normal(1, 0.06, (20, 1))


def _train_of(
    beats: np.ndarray, fs_hz: float, interval_s: float, count: int, rng: Rng, irregular: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """A signal of so many of `beats`, and their places in it."""
    times_s = _reach(fs_hz) / fs_hz
    fade_s, ahead_s = log_uniform(rng, 0.01, 0.08), min(0.24, interval_s * rng.uniform(0.22, 0.5))
    # A T wave is either cut short by the next beat, or runs on beneath it.
    behind_s = min(interval_s - ahead_s, 0.45) if rng.random() < 0.7 else rng.uniform(0.3, 0.42)
    ends = np.searchsorted(times_s, (-ahead_s, behind_s))
    first, last = beats[:, ends[:1]], beats[:, ends[1:]]
    if rng.random() < 0.6:
        beats = beats - first - (last - first) * (times_s + ahead_s) / (ahead_s + behind_s)
    else:
        beats = beats - np.median(beats[:, np.abs(times_s) < 0.3], axis=1, keepdims=True)
    beats = beats * (0.5 + np.minimum(times_s + ahead_s, behind_s - times_s) / fade_s).clip(0, 1)
    unsteady = rng.choice((0, log_uniform(rng, 0.005, 0.06)), p=(0.25, 0.75))
    factors = rng.lognormal(0, unsteady + irregular, count) * np.exp(
        unsteady * drift(rng, count, 15)
    )
    peaks = np.round(np.cumsum(interval_s * factors) * fs_hz).astype(np.int64)
    places = peaks[:, None] + np.arange(len(times_s))
    signal = np.bincount(places.ravel(), beats[rng.integers(len(beats), size=count)].ravel())
    start = peaks[0] + ends[0]
    return signal[start : peaks[-1] + ends[1]], peaks + len(times_s) // 2 - start


def with_run(record: Record, whole: Record, rng: Rng, shortest_s: float) -> Record:
    """`record`, which is part of `whole`, with a run at its start or among its first beats.

    A run of conducted beats is supraventricular if it breaks in, and normal if nothing came before.
    """
    fs_hz, old = record.fs_hz, record.beat_samples
    at = 0 if rng.random() < 0.45 else min(round(log_uniform(rng, 2, 120)), len(old) - 1)
    interval_s = rng.choice((log_uniform(rng, shortest_s, 0.56), rng.uniform(0.34, 0.46)))
    if rng.random() < 0.68:
        symbol, beats = "V", _own_beats(whole, SYMBOLS["V"], rng)
        if not len(beats) or rng.random() < 0.1:
            beats = _made_up_beats(whole, rng)
        if at > 8 and rng.random() < 0.15:  # an idioventricular rhythm
            interval_s = log_uniform(rng, 0.56, 1.7)
    else:
        symbol, beats = "A" if at else "N", _own_beats(whole, "NLR", rng)
        if at:
            interval_s = min(interval_s, 0.7 * np.median(np.diff(old[: at + 1])) / fs_hz)
        if not len(beats) or interval_s < shortest_s:
            return record
    return _spliced(record, at, beats, symbol, interval_s, rng)


def with_strained_run(record: Record, whole: Record, rng: Rng, shortest_s: float) -> Record:
    """As `with_run`, but supraventricular. Its rate changes the QRS, ST segment and T wave."""
    fs_hz, old = record.fs_hz, record.beat_samples
    at, beats = min(round(log_uniform(rng, 2, 120)), len(old) - 1), _own_beats(whole, "NLR", rng)
    longest_s = min(0.56, 0.7 * np.median(np.diff(old[: at + 1])) / fs_hz)
    if not len(beats) or longest_s < shortest_s:
        return record
    times_s = _reach(fs_hz) / fs_hz
    change = bump(rng, times_s, rng.uniform(-0.02, 0.03), rng.uniform(0.008, 0.016), 0.25)
    change += bump(rng, times_s, rng.uniform(0.09, 0.2), rng.uniform(0.03, 0.06), 0.2)
    change += bump(rng, times_s, rng.uniform(0.2, 0.3), 0.04, 0.12)
    beats = beats * rng.lognormal(0, 0.15) + change * qrs_size(record.signal_mv, fs_hz, old)
    interval_s = min(log_uniform(rng, shortest_s, 0.56), longest_s)
    return _spliced(record, at, beats, "A", interval_s, rng)


def _spliced(
    record: Record, at: int, beats: np.ndarray, symbol: str, interval_s: float, rng: Rng
) -> Record:
    """With a run of `beats` ahead of its beat number `at`."""
    fs_hz, old = record.fs_hz, record.beat_samples
    count = round(log_uniform(rng, 30 if not at else 8, 200))
    run, peaks = _train_of(beats, fs_hz, interval_s, count, rng)
    run += log_uniform(rng, 0.002, 0.015) * coloured(rng, len(run), fs_hz, 0.5, 60)
    cut = max(0, old[at] - round(0.26 * fs_hz))
    if at:
        cut = min(old[at - 1] + round(rng.uniform(0.25, 0.5) * fs_hz), (cut + old[at]) // 2)
        cut = max(cut, old[at - 1] + 1)
    rest = max(cut, old[at] - round(rng.uniform(0.25, 0.5) * fs_hz))
    head, tail = record.signal_mv[: cut if at else 0], record.signal_mv[rest:]
    run += record.signal_mv[cut] - run[0]
    shift = len(head) + len(run) - rest
    return replace(
        record,
        signal_mv=np.concatenate([head, run, tail - tail[0] + run[-1]]),
        beat_samples=np.concatenate([old[:at], len(head) + peaks, old[at:] + shift]),
        beat_symbols=np.insert(record.beat_symbols, at, [symbol] * count),
        rhythms=(),
    )


def tachycardia(whole: Record, rng: Rng) -> Record:
    """A run with nothing before it, of V beats or normal ones. Some of the normal ones are as
    irregular as atrial fibrillation. Up to about 130 a minute all are normal, as nearly all are in
    life."""
    symbol, irregular = "V", 0.0
    if rng.random() < 0.33:
        beats = _own_beats(whole, SYMBOLS["V"], rng)
    else:
        symbol, beats = "N", _own_beats(whole, "NLR", rng)
        irregular = rng.choice((0, rng.uniform(0.05, 0.2)), p=(0.75, 0.25))
    if not len(beats):
        symbol, beats = "V", _made_up_beats(whole, rng)
    fs_hz, count = whole.fs_hz, round(log_uniform(rng, 20, 120))
    interval_s = rng.uniform(0.3, 0.44 if symbol == "V" else 0.62)
    run, peaks = _train_of(beats, fs_hz, interval_s, count, rng, irregular)
    run += log_uniform(rng, 0.001, 0.015) * coloured(rng, len(run), fs_hz, 0.5, 60)
    peaks, symbols = np.sort(peaks).clip(0, len(run) - 1), np.full(count, symbol)
    return replace(whole, signal_mv=run, beat_samples=peaks, beat_symbols=symbols, rhythms=())


def with_pauses(record: Record, rng: Rng) -> Record:
    """Some beats are taken out, with or without their P waves, as in heart block or an arrest."""
    signal, peaks, fs_hz = record.signal_mv.copy(), record.beat_samples, record.fs_hz
    kept = np.ones(len(peaks), bool)
    for part in episodes(rng, len(peaks) - 1, 2, 90):
        if part.start < 3 or not kept[part.start - 1] or rng.random() > 0.4:
            continue
        count = rng.choice(
            (min(rng.integers(1, 5), part.stop - part.start), part.stop - part.start)
        )
        own = peaks[part.start : part.start + count + 1]
        starts = own[:-1] - round(rng.uniform(0.05, 0.1) * fs_hz)
        ahead = np.minimum(rng.uniform(0.22, 0.34) * fs_hz, 0.42 * np.diff(own))
        ends = np.maximum(own[1:] - ahead.astype(int), starts + 1)
        if rng.random() < 0.15:  # an arrest
            starts, ends = starts[:1], ends[-1:]
        level, hiss = rng.random() < 0.4, rng.choice((0, log_uniform(rng, 0.002, 0.02)))
        span = slice(starts[0], ends[-1])
        for start, end in zip(starts, ends, strict=True):
            signal[start:end] = np.linspace(signal[start], signal[end], end - start)
        if level:  # every P wave stands on one straight line
            knots = np.column_stack([starts, ends]).ravel()
            places = np.arange(span.start, span.stop)
            line = np.linspace(signal[span.start], signal[span.stop], len(places))
            signal[span] += line - np.interp(places, knots, signal[knots])
        signal[span] += rng.normal(0, hiss + 1e-4, span.stop - span.start)
        kept[part.start : part.start + count] = False
    symbols = record.beat_symbols[kept]
    return replace(record, signal_mv=signal, beat_samples=peaks[kept], beat_symbols=symbols)
