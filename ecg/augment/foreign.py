"""Made-up signals that repeat as a heart does and are no ECG, for the detector to tell apart."""

from __future__ import annotations

import numpy as np

from leanbeat.ecg.augment.noise import Rng, coloured, drift, filtered, log_uniform


def _since_s(rng: Rng, samples: int, fs_hz: float, period_s: float) -> tuple[np.ndarray, ...]:
    """For each sample, the time since the last cycle began, and the cycles so far."""
    count = int(2 * samples / fs_hz / period_s) + 4
    periods = period_s * rng.lognormal(0, log_uniform(rng, 0.003, 0.15), count)
    starts, times_s = np.cumsum(periods) - periods[0], np.arange(samples) / fs_hz + rng.random()
    cycles = np.interp(times_s, starts, np.arange(count))
    return times_s - starts[cycles.astype(int)], cycles


def pulse_wave(rng: Rng, samples: int, fs_hz: float) -> np.ndarray:
    """As a plethysmogram or an arterial line gives: a rise, a slow fall, and a second wave."""
    period_s = 60 / rng.uniform(42, 145)
    _, cycles = _since_s(rng, samples, fs_hz, period_s)
    scale = period_s**0.5
    rise_s, fall_s = scale * rng.uniform(0.07, 0.22), scale * log_uniform(rng, 0.08, 0.5)
    second = rng.uniform(0, 0.55), scale * rng.uniform(0.3, 0.48), scale * rng.uniform(0.03, 0.11)
    times_s = np.arange(round(2 * fs_hz)) / fs_hz
    fall = (times_s - rise_s).clip(0) / fall_s
    shape = np.sin(np.pi / 2 * (times_s / rise_s).clip(0, 1)) ** 2
    shape *= np.exp(-(fall**2) / (fall + rng.uniform(0.3, 2)))
    shape += second[0] * np.exp(-0.5 * ((times_s - second[1]) / second[2]) ** 2)
    beats = np.diff(cycles.astype(int), prepend=0) > 0
    signal = np.convolve(beats * rng.normal(1, rng.uniform(0, 0.12), samples), shape)[:samples]
    return np.asarray(signal * np.exp(0.1 * drift(rng, samples, 3 * fs_hz)))


def steps(rng: Rng, samples: int, fs_hz: float) -> np.ndarray:
    """As an accelerometer gives on a walk or a run: a swing, and a jolt at each step."""
    since_s, cycles = _since_s(rng, samples, fs_hz, 1 / rng.uniform(1.3, 3))
    orders = np.arange(1, 13)[:, None] / 2  # left and right steps differ
    sizes = rng.rayleigh(1, orders.shape) * np.maximum(orders, 1) ** -rng.uniform(0.8, 2.5)
    sizes[::2] *= rng.uniform(0, 0.7)
    swing = (sizes * np.sin(2 * np.pi * (orders * cycles + rng.random(orders.shape)))).sum(axis=0)
    ringing = np.sin(2 * np.pi * rng.uniform(5, 25) * since_s)
    jolts = ringing * np.exp(-since_s / rng.uniform(0.025, 0.12))
    jolts *= rng.lognormal(0, 0.25, int(cycles[-1]) + 1)[cycles.astype(int)]
    return np.asarray(swing / swing.std() + jolts * rng.choice((0, log_uniform(rng, 0.5, 5))))


def foreign_signal(rng: Rng, samples: int, fs_hz: float) -> np.ndarray:
    walking = rng.random() < 0.45
    signal = (steps if walking else pulse_wave)(rng, samples, fs_hz)
    if rng.random() < 0.5:
        signal = filtered(signal, fs_hz, log_uniform(rng, 0.05, 0.8), log_uniform(rng, 6, 50))
    noise = coloured(rng, samples, fs_hz, 0.5, log_uniform(rng, 8, 100))
    noise *= log_uniform(rng, 0.01, 0.4) if walking else log_uniform(rng, 0.001, 0.08)
    wander = log_uniform(rng, 0.02, 0.8) * drift(rng, samples, 2 * fs_hz)
    return signal + signal.std() * (noise + wander)
