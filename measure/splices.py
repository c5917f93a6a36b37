"""Trials of the chain on signals that are made from a person's own recording.

They are made more bluntly than the training copies, and with other code. They show how the chain
behaves, and are no clinical figure.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from leanbeat.ecg.front import BEAT
from leanbeat.ecg.metrics.matching import WINDOW_S, pairs
from leanbeat.ecg.records import Record

Labeller = Callable[[np.ndarray, float], np.ndarray]  # a signal and its rate, to LABELLED events

VT_BPM, LEAST_BEATS, LEAD_IN_BEATS = 150, 20, 60
PACKET_S, LOST_SHARE = 0.077, 0.01
_TRIAL_S, _DROP_S, _RECOVERY_S = 180, 60, 5


def _steady_peaks(record: Record) -> np.ndarray:
    """The first LEAD_IN_BEATS in a row with the most normal ones, past the record's start."""
    normal = np.convolve(
        np.isin(record.beat_symbols[5:], list("NLR")), [1] * LEAD_IN_BEATS, "valid"
    )
    return record.beat_samples[5 + normal.argmax() :][:LEAD_IN_BEATS]


def _lead_in(record: Record, after_s: float) -> np.ndarray:
    """It ends at zero."""
    peaks, fs_hz = _steady_peaks(record), record.fs_hz
    signal = record.signal_mv[peaks[0] - round(0.3 * fs_hz) : peaks[-1] + round(after_s * fs_hz)]
    return np.asarray(signal - signal[-1])


def _pieces(record: Record, peaks: np.ndarray, first: int, end: int) -> np.ndarray:
    """So many samples about each peak, less the line between their ends."""
    pieces = record.signal_mv[peaks[:, None] + np.arange(first, end)]
    return np.asarray(pieces - np.linspace(pieces[:, 0], pieces[:, -1], end - first, axis=1))


def _found_share(wanted: np.ndarray, found: np.ndarray, fs_hz: float) -> float:
    return len(pairs(wanted, found, WINDOW_S * fs_hz)[0]) / len(wanted)


def _run(record: Record, label: Labeller, symbols: str, lead_in: np.ndarray) -> float | None:
    """The share that is found and called V, of a minute of such beats of the person's, in order."""
    fs_hz, peaks = record.fs_hz, record.beat_samples
    inside = (peaks > fs_hz) & (peaks < len(record.signal_mv) - fs_hz)
    own = peaks[inside & np.isin(record.beat_symbols, list(symbols))]
    if len(own) < LEAST_BEATS:
        return None
    period = round(60 / VT_BPM * fs_hz)
    ahead = round(0.35 * period)
    run = _pieces(record, np.resize(own, VT_BPM), -ahead, period - ahead)
    events = label(np.concatenate([lead_in, run.ravel()]), fs_hz)
    wanted = len(lead_in) + ahead + period * np.arange(VT_BPM)
    return _found_share(wanted, events["sample"][events["label"] == "V"], fs_hz)


def _p_waves(record: Record, label: Labeller) -> dict[str, float]:
    """A minute of the person's P waves at their own rate, between two of whole beats."""
    fs_hz, peaks, lead_in = record.fs_hz, _steady_peaks(record), _lead_in(record, 0.45)
    period = int(np.median(np.diff(peaks)))
    waves = _pieces(record, peaks, -round(min(0.28 * fs_hz, 0.42 * period)), -round(0.07 * fs_hz))
    minute = np.resize(np.pad(waves, ((0, 0), (period - waves.shape[1], 0))), round(60 * fs_hz))
    minute += np.random.default_rng(0).normal(0, 0.005, len(minute))
    events = label(np.concatenate([lead_in, minute, lead_in - lead_in[0]]), fs_hz)
    first, end = len(lead_in), len(lead_in) + len(minute) - 0.1 * fs_hz
    events = events[(events["end"] > first) & (events["sample"] < end)]
    return {
        "p_wave_beats": int((events["kind"] == BEAT).sum()),
        "p_wave_unreadable_s": float((events["end"] - events["sample"]).sum() / fs_hz),
    }


def _gain_drop(record: Record, label: Labeller) -> float:
    """The share of beats that is found, from a few seconds after a drop to a tenth."""
    fs_hz, peaks = record.fs_hz, record.beat_samples
    signal, drop = record.signal_mv[: round(_TRIAL_S * fs_hz)], round(_DROP_S * fs_hz)
    signal = signal - np.median(signal[drop - round(fs_hz) : drop + round(fs_hz)])
    signal[drop:] /= 10
    events = label(signal, fs_hz)
    wanted = peaks[(peaks > drop + _RECOVERY_S * fs_hz) & (peaks < len(signal))]
    return _found_share(wanted, events["sample"][events["kind"] == BEAT], fs_hz)


def _lost_packets(record: Record, label: Labeller) -> float:
    """The share of the time that is unreadable."""
    signal = record.signal_mv[: round(_TRIAL_S * record.fs_hz)]
    length, rng = round(PACKET_S * record.fs_hz), np.random.default_rng(int(record.name))
    lost = (rng.random(len(signal) // length + 1) < LOST_SHARE).repeat(length)[: len(signal)]
    events = label(np.where(lost, np.nan, signal), record.fs_hz)
    return float((events["end"] - events["sample"]).sum() / len(signal))


def trials(record: Record, label: Labeller) -> dict[str, Any]:
    return {
        "record": record.name,
        "vt": _run(record, label, "V", _lead_in(record, 0.3)),
        "vt_from_start": _run(record, label, "V", np.empty(0)),
        "normal_from_start": _run(record, label, "NLR", np.empty(0)),
        **_p_waves(record, label),
        "found_after_drop": _gain_drop(record, label),
        "unreadable_with_losses": _lost_packets(record, label),
    }


def summary(people: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """Each trial, and how it went."""

    def count(passed: Iterable[bool]) -> str:
        each = list(passed)
        return f"{sum(each)} of {len(each)}"

    with_v = [person for person in people if person["vt"] is not None]
    lost = np.mean([person["unreadable_with_losses"] for person in people])
    return [
        (
            "people with 80% of a minute's VT labelled V",
            count(person["vt"] >= 0.8 for person in with_v),
        ),
        (
            "the same, if the recording starts in it",
            count(person["vt_from_start"] >= 0.8 for person in with_v),
        ),
        (
            "people with under 20% V in a recording of their normal beats at that rate",
            count((person["normal_from_start"] or 0) < 0.2 for person in people),
        ),
        (
            "people with no beat in a minute of P waves",
            count(not person["p_wave_beats"] for person in people),
        ),
        (
            "people with 95% of beats found after a tenfold drop in gain",
            count(person["found_after_drop"] >= 0.95 for person in people),
        ),
        ("time unreadable when 1% of 77 ms packets are lost", f"{lost:.2%}"),
    ]
