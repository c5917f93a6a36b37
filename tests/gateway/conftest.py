from itertools import pairwise

import numpy as np
import pytest

# Rows P, Q, R, S, T; columns: seconds from the R peak, height and width.
_WAVES = np.array(
    [
        [-0.17, 0.14, 0.024],
        [-0.028, -0.12, 0.008],
        [0, 1.2, 0.01],
        [0.03, -0.25, 0.01],
        [0.26, 0.25, 0.05],
    ]
)


def _beats(intervals_s, fs_hz, p_waves=True, seed=0):
    """Normal beats, each after its interval."""
    peaks = np.cumsum(intervals_s)
    time = np.arange(round((peaks[-1] + 0.5) * fs_hz)) / fs_hz
    signal = np.random.default_rng(seed).normal(0, 0.01, len(time))
    for peak in peaks:
        near = slice(*np.searchsorted(time, [peak - 0.4, peak + 0.5]))
        for at, height, width in _WAVES[0 if p_waves else 1 :]:
            signal[near] += height * np.exp(-0.5 * ((time[near] - peak - at) / width) ** 2)
    return signal


def _fibrillation(seconds, fs_hz, rng):
    """A wave at about 5 Hz, whose pace and size wander."""
    knots = np.arange(0, seconds + 1, 0.3)
    pace, size = (
        np.interp(np.arange(seconds * fs_hz) / fs_hz, knots, rng.normal(mean, spread, len(knots)))
        for mean, spread in ((5, 0.7), (0.5, 0.12))
    )
    return size * np.sin(2 * np.pi * np.cumsum(pace) / fs_hz)


def _eventful(fs_hz):
    rng = np.random.default_rng(1)
    parts = {
        "sinus": _beats([0.8] * 25, fs_hz),
        "pause": _beats([4.0], fs_hz),
        "more sinus": _beats([0.3] + [0.8] * 15, fs_hz),
        "vf": _fibrillation(15, fs_hz, rng),
        "gap": np.full(3 * fs_hz, np.nan),
        "af": _beats(rng.uniform(0.42, 1.05, 70), fs_hz, p_waves=False),
    }
    edges = np.cumsum([0, *map(len, parts.values())]) / fs_hz
    times = dict(zip(parts, pairwise(edges), strict=True))
    return np.concatenate(list(parts.values())).astype(np.float32), times


@pytest.fixture(scope="session")
def eventful():
    """Makes 105 s of ECG at a rate, and gives it with the seconds that each of its parts spans."""
    return _eventful


@pytest.fixture(scope="session")
def normal_beats():
    return _beats
