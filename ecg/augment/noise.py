"""Noise of the kinds that wearables pick up, made up or recorded, for training."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.signal import butter, sosfilt

from leanbeat.ecg.datasets.svdb import NOISE_FS_HZ

Recorded = Sequence[np.ndarray]  # real noise, at NOISE_FS_HZ
Rng = np.random.Generator
_KINDS = {"white": 0.13, "walk": 0.1, "muscle": 0.23, "motion": 0.34, "hum": 0.05, "pops": 0.15}
_RECORDED_SHARE = 0.5


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@cache
def _edge(kind: str, step: int) -> np.ndarray:
    """At 2 ** (step / 8) of the rate. Designing a filter takes longer than running it."""
    return np.asarray(butter(2, min(2 ** (step / 8), 0.49), kind, fs=1, output="sos"))


def filtered(signal: np.ndarray, fs_hz: float, low_hz: float, high_hz: float) -> np.ndarray:
    low, high = (round(8 * np.log2(min(hz / fs_hz, 0.5))) for hz in (low_hz, high_hz))
    return np.asarray(sosfilt(np.vstack([_edge("high", low), _edge("low", high)]), signal))


def _unit(noise: np.ndarray) -> np.ndarray:
    return noise / max(float(noise.std()), 1e-12)


def coloured(rng: Rng, samples: int, fs_hz: float, low_hz: float, high_hz: float) -> np.ndarray:
    """Of unit variance."""
    return _unit(filtered(rng.standard_normal(samples), fs_hz, low_hz, high_hz))


def drift(rng: Rng, samples: int, every: float) -> np.ndarray:
    """A line through a standard normal value at every so many samples."""
    knots = rng.standard_normal(int(samples / every) + 2)
    return np.interp(np.arange(samples) / every, np.arange(len(knots)), knots)


def _pops(rng: Rng, samples: int, fs_hz: float) -> np.ndarray:
    """An electrode that loses touch for a moment: spikes, or steps that die away."""
    kicks = np.zeros(samples)
    places = rng.integers(samples, size=1 + int(samples / fs_hz * log_uniform(rng, 0.1, 2)))
    kicks[places] = rng.standard_normal(len(places))
    low_hz = log_uniform(rng, 0.2, 8)
    shape = butter(1, low_hz, fs=fs_hz, output="sos")
    pops = sosfilt(shape, filtered(kicks, fs_hz, 0.05, log_uniform(rng, 8, 100)))
    return np.asarray(3 * pops / max(np.abs(pops).max(), 1e-12))


def jolts(rng: Rng, samples: int, fs_hz: float) -> np.ndarray:
    """A finger that slips on its electrode: a few lone swings, each about 1 high. A device that is
    held in the hand often begins with one."""
    noise = np.zeros(samples)
    count = rng.poisson(samples / fs_hz / log_uniform(rng, 3, 20))
    starts = rng.integers(samples, size=count).tolist() + [0] * (rng.random() < 0.5)
    for start in starts:
        knots = rng.integers(1, 6)
        times_s = np.cumsum(rng.lognormal(np.log(log_uniform(rng, 0.03, 0.2)), 0.7, knots + 2))
        heights = [0, *rng.standard_normal(knots), 0]
        first_s = times_s[0] if start else rng.uniform(times_s[0], times_s[-2])
        swing = np.interp(np.arange(first_s, times_s[-1], 1 / fs_hz), times_s, heights)
        swing = swing[: samples - start] * rng.lognormal(0, 0.6)
        noise[start : start + len(swing)] += swing
    band = log_uniform(rng, 0.2, 1.2), log_uniform(rng, 6, 40)
    lead_in = round(0.1 * fs_hz)
    return filtered(np.pad(noise, (lead_in, 0), "edge"), fs_hz, *band)[lead_in:]


def _replayed(rng: Rng, samples: int, fs_hz: float, recorded: Recorded) -> np.ndarray:
    """A stretch of it, somewhat faster or slower, and less its slowest drift."""
    noise = recorded[int(rng.integers(len(recorded)))]
    step = NOISE_FS_HZ / fs_hz * log_uniform(rng, 0.75, 1.5)
    places = rng.integers(len(noise)) + (step * np.arange(samples)).astype(np.int64)
    stretch = noise.take(places, mode="wrap")
    stretch = filtered(stretch - stretch[0], fs_hz, log_uniform(rng, 0.1, 1.5), fs_hz)
    return _unit(stretch) * rng.choice((-1.0, 1.0))


def any_noise(
    rng: Rng, samples: int, fs_hz: float, recorded: Recorded, steady: bool = False
) -> np.ndarray:
    """Of one kind, and of about unit variance. Unless it is steady, it comes and goes."""
    if recorded and rng.random() < _RECORDED_SHARE:
        return _replayed(rng, samples, fs_hz, recorded)
    kind = rng.choice(list(_KINDS), p=list(_KINDS.values()))
    if kind == "pops" and not steady:
        return _pops(rng, samples, fs_hz)
    if kind == "white":
        noise = rng.standard_normal(samples)
    elif kind == "walk":
        noise = coloured(rng, samples, fs_hz, log_uniform(rng, 0.05, 1), fs_hz).cumsum()
    elif kind == "muscle":
        noise = coloured(rng, samples, fs_hz, log_uniform(rng, 4, 25), log_uniform(rng, 30, 150))
    elif kind == "motion":
        noise = coloured(rng, samples, fs_hz, log_uniform(rng, 0.2, 2.5), log_uniform(rng, 3, 20))
    else:
        hz = rng.choice((50, 60, log_uniform(rng, 0.3, 30)))
        noise = np.sin(2 * np.pi * (hz * np.arange(samples) / fs_hz + rng.random()))
        noise = _unit(noise + log_uniform(rng, 1e-4, 0.3) * rng.standard_normal(samples))
    swing = rng.uniform(0, 0.4 if steady else 1)
    return _unit(noise * np.exp(swing * drift(rng, samples, fs_hz * log_uniform(rng, 0.2, 3))))


def episodes(rng: Rng, count: int, shortest: float, longest: float) -> list[slice]:
    """`count` things, in runs of random length."""
    edges = [0]
    while edges[-1] < count:
        edges.append(edges[-1] + max(1, round(log_uniform(rng, shortest, longest))))
    return [slice(start, min(end, count)) for start, end in pairwise(edges)]
