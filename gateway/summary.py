"""What a recording's beats and episodes add up to, kept as they come, and the same in words."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np

from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.front import BEAT, NOT_ECG, REMARKS
from leanbeat.ecg.metrics.episodes import covered, joined
from leanbeat.ecg.monitor import KINDS

NOT_AN_ALARM = "Model-labelled, and not a diagnosis. A research tool: it is no alarm."
EPISODE_NAMES = {
    "vf": "ventricular fibrillation or flutter",
    "vt": "ventricular tachycardia",
    "pause": "pause",
    "af": "atrial fibrillation",
    "svt": "supraventricular run",
    "bradycardia": "bradycardia",
    "tachycardia": "tachycardia",
    "bigeminy": "bigeminy",
    "trigeminy": "trigeminy",
    "couplet": "couplet",
}
DEFINITIONS = {
    "vf": "A quick wave with no QRS and no baseline, for 3 s or so, as a network judges it.",
    "vt": "Three or more V beats in a row, at over 100 a minute.",
    "pause": "3 s or more with no beat, in a signal that is readable.",
    "af": "Intervals with no order and no P wave, as a network judges the last 32 beats.",
    "svt": "Three or more S beats in a row, at over 100 a minute, outside AF.",
    "bradycardia": "Under 50 a minute for 10 s or more.",
    "tachycardia": "Over 100 a minute for 10 s or more, of any origin.",
    "bigeminy": "Every second beat is V, three times or more.",
    "trigeminy": "Every third beat is V, three times or more.",
    "couplet": "Exactly two V beats in a row.",
}

_RUN = 8  # intervals over which the lowest and the highest rate are taken
_ECTOPIC = "SVF"
_NORMAL_S = (0.3, 2.0)  # an interval outside this says nothing of variability
_LEAST_NORMAL = 5
_NOWHERE = joined([])


class _Variability:
    """Of the intervals between two N beats, in milliseconds."""

    def __init__(self) -> None:
        self._count = self._steps = self._large_steps = 0
        self._sum = self._squares = self._step_squares = 0.0
        self._last = np.full(1, np.nan)

    def add(self, intervals_ms: np.ndarray) -> None:
        """With NaN for every other interval."""
        series = np.concatenate([self._last, intervals_ms])
        steps, self._last = np.diff(series), series[-1:]
        normal, steps = intervals_ms[np.isfinite(intervals_ms)], steps[np.isfinite(steps)]
        self._count += len(normal)
        self._sum += float(normal.sum())
        self._squares += float(normal @ normal)
        self._steps += len(steps)
        self._step_squares += float(steps @ steps)
        self._large_steps += int((np.abs(steps) > 50 + 1e-6).sum())

    def summary(self) -> dict[str, Any]:
        count, steps = self._count, self._steps
        if steps < _LEAST_NORMAL:
            return {"intervals": count, "sdnn_ms": None, "rmssd_ms": None, "pnn50": None}
        variance = max(0.0, self._squares - self._sum**2 / count) / (count - 1)
        return {
            "intervals": count,
            "sdnn_ms": round(math.sqrt(variance), 1),
            "rmssd_ms": round(math.sqrt(self._step_squares / steps), 1),
            "pnn50": self._large_steps / steps,
        }


class Tally:
    """No interval counts that touches an unreadable stretch or a span of `vf`. Those in `af` count
    towards the rate, and not towards its variability."""

    def __init__(self, fs_hz: float, vf: np.ndarray = _NOWHERE, af: np.ndarray = _NOWHERE) -> None:
        self._fs_hz, self._vf, self._af = fs_hz, vf, af
        self._counts: Counter[str] = Counter()
        self._unreadable = self._intervals = self._spanned = 0
        self._shortest, self._longest = np.inf, 0.0  # of the runs
        self._last = np.empty(0)  # the latest intervals, with NaN for one that does not count
        self._last_sample, self._last_label = np.full(1, np.nan), np.full(1, "")
        self._variability = _Variability()
        self.longest_interval = (0, 0)  # the samples of its two beats

    def add(self, events: np.ndarray) -> None:
        """`events` are of LABELLED."""
        if not len(events):
            return
        beats = events["kind"] == BEAT
        self._counts.update(events["label"][beats].tolist())
        self._unreadable += int((events["end"] - events["sample"]).sum())
        samples = np.concatenate([self._last_sample, np.where(beats, events["sample"], np.nan)])
        labels = np.concatenate([self._last_label, events["label"]])
        self._last_sample, self._last_label = samples[-1:], labels[-1:]

        firsts, ends = samples[:-1], samples[1:]
        intervals = np.where(covered(self._vf, firsts, ends) > 0, np.nan, ends - firsts)
        self._add_to_rates(intervals)
        longest = np.nan_to_num(intervals).argmax()
        if intervals[longest] > self.longest_interval[1] - self.longest_interval[0]:
            self.longest_interval = int(firsts[longest]), int(ends[longest])
        seconds = intervals / self._fs_hz
        normal = (labels[:-1] == "N") & (labels[1:] == "N") & (covered(self._af, firsts, ends) == 0)
        normal &= (seconds >= _NORMAL_S[0]) & (seconds <= _NORMAL_S[1])
        self._variability.add(np.where(normal, 1000 * seconds, np.nan))

    def _add_to_rates(self, intervals: np.ndarray) -> None:
        self._intervals += int(np.isfinite(intervals).sum())
        self._spanned += int(np.nansum(intervals))
        intervals = np.concatenate([self._last, intervals])
        if len(intervals) >= _RUN:
            runs = np.convolve(intervals, np.ones(_RUN), "valid")
            self._shortest = np.fmin.reduce(runs, initial=self._shortest)
            self._longest = np.fmax.reduce(runs, initial=self._longest)
        self._last = intervals[1 - _RUN :]

    def _bpm(self, intervals: int, spanned: float) -> float | None:
        return round(60 * self._fs_hz * intervals / spanned, 1) if 0 < spanned < np.inf else None

    def summary(self, samples: int) -> dict[str, Any]:
        beats = self._counts.total()
        return {
            "duration_s": samples / self._fs_hz,
            "beats": beats,
            "counts": {label: self._counts[label] for label in SYMBOLS},
            "heart_rate_bpm": self._bpm(self._intervals, self._spanned),
            "lowest_heart_rate_bpm": self._bpm(_RUN, float(self._longest)),
            "highest_heart_rate_bpm": self._bpm(_RUN, float(self._shortest)),
            "ectopic_burden": sum(self._counts[c] for c in _ECTOPIC) / beats if beats else None,
            "unreadable_s": self._unreadable / self._fs_hz,
            "variability": self._variability.summary(),
        }


class EpisodeTally:
    """For each kind, its `count`, its `seconds` in all, and its `longest_s`."""

    def __init__(self, fs_hz: float) -> None:
        self._fs_hz = fs_hz
        self._counts, self._samples, self._longest = np.zeros((3, len(KINDS)), np.int64)

    def add(self, ended: np.ndarray) -> None:
        """`ended` are the reports of episodes that are over."""
        lengths = ended["end"] - ended["sample"]
        np.add.at(self._counts, ended["label"], 1)
        np.add.at(self._samples, ended["label"], lengths)
        np.maximum.at(self._longest, ended["label"], lengths)

    def summary(self) -> dict[str, dict[str, Any]]:
        seconds = (
            np.round(own / self._fs_hz, 3).tolist() for own in (self._samples, self._longest)
        )
        return {
            kind: {"count": count, "seconds": total, "longest_s": longest}
            for kind, count, total, longest in zip(
                KINDS, self._counts.tolist(), *seconds, strict=True
            )
        }


def doubts(summary: dict[str, Any], remarks: int = 0) -> list[str]:
    """What a reader must know before trusting the summary. `remarks` are the front end's bits."""
    danger_s = sum(summary["episodes"][kind]["seconds"] for kind in ("vf", "vt"))
    found = []
    if vf_s := summary["episodes"]["vf"]["seconds"]:
        found.append(
            f"POSSIBLE VENTRICULAR FIBRILLATION OR FLUTTER, for {duration(vf_s)} in all: look at "
            "the signal. Movement can look the same, and this is no alarm."
        )
    if danger_s > summary["unreadable_s"] / 2:  # that, and no other signal, hid the beats
        remarks &= ~NOT_ECG
    found += [text for bit, text in REMARKS.items() if remarks & bit]
    if summary["unreadable_s"] - danger_s > summary["duration_s"] / 2 and not remarks & NOT_ECG:
        found.append(
            "MOSTLY UNREADABLE: check that the lead is an ECG, and that the rate is right."
        )
    return found


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    hours, rest = divmod(round(seconds), 3600)
    return f"{hours} h " * (hours > 0) + f"{rest // 60} min {rest % 60} s"


def episode_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Of the kinds that occurred, worst first."""
    rows = []
    for kind, own in summary["episodes"].items():
        text = f"{own['count']:,}"
        if kind != "couplet":
            text += f", for {duration(own['seconds'])}"
        if kind != "couplet" and own["count"] > 1:
            text += f" in all; the longest {duration(own['longest_s'])}"
        if own["count"]:
            rows.append((EPISODE_NAMES[kind], text))
    return rows or [("episodes", "none")]


def summary_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    counts = ", ".join(f"{label} {count:,}" for label, count in summary["counts"].items())
    mean, low, high = (summary[f"{which}heart_rate_bpm"] for which in ("", "lowest_", "highest_"))
    rate = f"{mean:.0f} a minute" if mean else "-"
    rate += f" ({low:.0f} to {high:.0f} over {_RUN} beats)" if low else ""
    burden, lost = summary["ectopic_burden"], summary["unreadable_s"]
    return [
        ("length", duration(summary["duration_s"])),
        ("beats", f"{summary['beats']:,} ({counts})"),
        ("heart rate", rate),
        ("ectopic burden", "-" if burden is None else f"{burden:.2%} (S, V and F)"),
        ("unreadable", f"{duration(lost)} ({lost / summary['duration_s']:.1%})"),
    ]
