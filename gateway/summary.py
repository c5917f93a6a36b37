"""What a recording's labelled beats add up to, kept as they come."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.front import BEAT

_RUN = 8  # intervals over which the lowest and the highest rate are taken
_ECTOPIC = "SVF"


class Tally:
    def __init__(self, fs_hz: float) -> None:
        self._fs_hz = fs_hz
        self._counts: Counter[str] = Counter()
        self._unreadable = self._intervals = self._spanned = 0
        self._shortest, self._longest = np.inf, 0.0  # of the runs
        self._last = np.empty(0)  # the latest events' samples, with NaN for a stretch

    def add(self, events: np.ndarray) -> None:
        """No interval that spans an unreadable stretch counts towards the heart rate."""
        beats = events["kind"] == BEAT
        self._counts.update(events["label"][beats].tolist())
        self._unreadable += int((events["end"] - events["sample"]).sum())
        samples = np.concatenate([self._last, np.where(beats, events["sample"], np.nan)])
        intervals = np.diff(samples)
        new = intervals[max(0, len(self._last) - 1) :]
        self._intervals += int(np.isfinite(new).sum())
        self._spanned += int(np.nansum(new))
        if len(intervals) >= _RUN:
            runs = np.convolve(intervals, np.ones(_RUN), "valid")
            self._shortest = np.fmin.reduce(runs, initial=self._shortest)
            self._longest = np.fmax.reduce(runs, initial=self._longest)
        self._last = samples[-_RUN:]

    def summary(self, samples: int) -> dict[str, Any]:
        def bpm(intervals: int, spanned: float) -> float | None:
            return (
                round(60 * self._fs_hz * intervals / spanned, 1) if 0 < spanned < np.inf else None
            )

        beats = self._counts.total()
        return {
            "duration_s": samples / self._fs_hz,
            "beats": beats,
            "counts": {label: self._counts[label] for label in SYMBOLS},
            "heart_rate_bpm": bpm(self._intervals, self._spanned),
            "lowest_heart_rate_bpm": bpm(_RUN, float(self._longest)),
            "highest_heart_rate_bpm": bpm(_RUN, float(self._shortest)),
            "ectopic_burden": sum(self._counts[c] for c in _ECTOPIC) / beats if beats else None,
            "unreadable_s": self._unreadable / self._fs_hz,
        }


def doubts(summary: dict[str, Any]) -> list[str]:
    doubt = "MOSTLY UNREADABLE: check that the lead is an ECG, and that the rate is right."
    return [doubt] * (summary["unreadable_s"] > summary["duration_s"] / 2)


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    hours, rest = divmod(round(seconds), 3600)
    return f"{hours} h " * (hours > 0) + f"{rest // 60} min {rest % 60} s"


def summary_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    counts = ", ".join(f"{label} {count:,}" for label, count in summary["counts"].items())
    mean, low, high = (summary[f"{which}heart_rate_bpm"] for which in ("", "lowest_", "highest_"))
    rate = f"{mean:.0f} a minute" if mean else "-"
    rate += f" ({low:.0f} to {high:.0f} over {_RUN} beats)" if low else ""
    burden, lost = summary["ectopic_burden"], summary["unreadable_s"]
    return [
        ("length", _duration(summary["duration_s"])),
        ("beats", f"{summary['beats']:,} ({counts})"),
        ("heart rate", rate),
        ("ectopic burden", "-" if burden is None else f"{burden:.2%} (S, V and F)"),
        ("unreadable", f"{_duration(lost)} ({lost / summary['duration_s']:.1%})"),
    ]
