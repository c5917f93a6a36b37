"""The nine heart-rate variability features of the MRR paper, from detected beats."""

from __future__ import annotations

import numpy as np

from leanbeat.ecg.records import UNKNOWN

FEATURES = (
    "sdnn_s",
    "longest_rr_s",
    "shortest_rr_s",
    "mean_rr_s",
    "pnn50",
    "beats_per_s",
    "rmssd_s",
    "sample_entropy_1",
    "sample_entropy_2",
)
_TOLERANCE = 0.2  # of sample entropy, in standard deviations


def sample_entropy(series: np.ndarray, order: int) -> float:
    """UNKNOWN where no two runs match, which is common in ten seconds of intervals."""
    if len(series) < order + 2:
        return UNKNOWN
    runs = np.lib.stride_tricks.sliding_window_view(series, order + 1)
    close = np.abs(runs[:, None] - runs) <= _TOLERANCE * series.std()
    shorter, longer = (close[..., :n].all(axis=2).sum() - len(runs) for n in (order, order + 1))
    return float(np.log(shorter / longer)) if longer else UNKNOWN


def hrv_features(peaks_s: np.ndarray, duration_s: float) -> list[float]:
    """In the order of FEATURES. With under three beats, only their density is known."""
    density = len(peaks_s) / duration_s
    if len(peaks_s) < 3:
        return [density if name == "beats_per_s" else UNKNOWN for name in FEATURES]
    rr = np.diff(peaks_s)
    changes = np.abs(np.diff(rr))
    spreads = [rr.std(), rr.max(), rr.min(), rr.mean(), np.mean(changes > 0.05)]
    rmssd = np.sqrt(np.mean(changes**2))
    return [*map(float, spreads), density, rmssd, sample_entropy(rr, 1), sample_entropy(rr, 2)]


def detect_peaks_s(signal: np.ndarray, fs_hz: float) -> np.ndarray:
    """By SleepECG's detector: never the annotators' positions, which a new recording lacks."""
    from sleepecg import detect_heartbeats

    # It skips a flat start, and then needs two seconds to set its thresholds.
    moving = np.flatnonzero(signal != signal[0])
    if len(moving) == 0 or len(signal) - moving[0] <= 2 * fs_hz:
        return np.empty(0)
    return detect_heartbeats(signal, fs_hz) / fs_hz
