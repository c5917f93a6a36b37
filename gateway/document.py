"""The document of `classify`: a whole recording's summary, hours, episodes, stretches and beats."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from leanbeat.base.documents import LongList
from leanbeat.base.progress import Progress, silent
from leanbeat.ecg.metrics.episodes import covered, joined
from leanbeat.ecg.monitor import KINDS, live
from leanbeat.gateway import run as gateway
from leanbeat.gateway.chain import spans_of
from leanbeat.gateway.labels import Labels
from leanbeat.gateway.summary import EpisodeTally, Tally, doubts

_HOUR_S = 3600
_SHOW_PROGRESS_PAST = 5_000_000  # samples


def _tallies(found: Labels, samples: int) -> tuple[Tally, list[Tally]]:
    """Of the whole, and of each hour. Episodes are known late, so the beats are read again."""
    spans = {kind: spans_of(found.episodes(), kind) for kind in ("vf", "af")}
    count = math.ceil(samples / found.fs_hz / _HOUR_S)
    whole, *hours = (Tally(found.fs_hz, **spans) for _ in range(1 + count))
    for events in found.events():
        whole.add(events)
        numbers = (events["sample"] / found.fs_hz // _HOUR_S).astype(int).clip(0, count - 1)
        for number in np.unique(numbers):
            hours[number].add(events[numbers == number])
    return whole, hours


def _hours(found: Labels, tallies: list[Tally], samples: int) -> list[dict[str, Any]]:
    episodes, fs_hz = found.episodes(), found.fs_hz
    edges = np.minimum(np.arange(len(tallies) + 1) * _HOUR_S * fs_hz, samples)
    lost = joined((own["start_sample"], own["end_sample"]) for own in found.stretches())
    in_af, unreadable = (
        covered(own, edges[:-1], edges[1:]) for own in (spans_of(episodes, "af"), lost)
    )
    begun = np.searchsorted(episodes["sample"], edges)
    hours = []
    for number, tally in enumerate(tallies):
        first, end = edges[number : number + 2].tolist()
        counts = np.bincount(
            episodes["label"][begun[number] : begun[number + 1]], minlength=len(KINDS)
        )
        hour = {"start": round(first / fs_hz, 6), "end": round(end / fs_hz, 6), **tally.summary(0)}
        del hour["duration_s"]
        hour["unreadable_s"] = float(unreadable[number]) / fs_hz
        hour["af_burden"] = float(in_af[number]) / max(end - first, 1)
        hour["episodes"] = dict(zip(KINDS, counts.tolist(), strict=True))
        hours.append(hour)
    return hours


def _longest_pause(found: Labels, whole: Tally) -> dict[str, float] | None:
    """Without any pause, the longest interval."""
    pauses = spans_of(found.episodes(), "pause").tolist() or [whole.longest_interval]
    first, end = max(pauses, key=lambda span: span[1] - span[0])
    times = {"start": first, "end": end, "seconds": end - first}
    return {key: round(own / found.fs_hz, 6) for key, own in times.items()} if end else None


def classified(
    work: gateway.ChainRun, progress: Progress = silent
) -> tuple[dict[str, Any], Labels]:
    """Runs it. The document's `beats` are a LongList, which is read from the Labels."""
    signal = work.signal
    found, total = Labels(signal.fs_hz), signal.samples or 0
    for reports in work:
        found.add(reports)
        if total > _SHOW_PROGRESS_PAST:
            progress("classifying", min(work.samples, total), total)

    whole, hours = _tallies(found, work.samples)
    kinds, summary = EpisodeTally(signal.fs_hz), whole.summary(work.samples)
    kinds.add(found.episodes())
    summary["episodes"] = kinds.summary()
    summary["af_burden"] = int(np.diff(spans_of(found.episodes(), "af")).sum()) / work.samples
    summary["longest_pause"] = _longest_pause(found, whole)
    episodes = [event["episode"] for event in live.events(found.episodes(), signal.fs_hz)]
    for episode in episodes:
        del episode["ongoing"]
    notices = work.model.described().notices
    document = {
        "model": work.model.name,
        "fs": signal.fs_hz,
        "lead": signal.lead,
        "summary": summary,
        "episodes": episodes,
        "hours": _hours(found, hours, work.samples),
        "unreadable": found.stretches(),
        "warnings": notices + signal.warnings + doubts(summary, work.remarks),
        "beats": LongList(lambda: (gateway.beat_json(b, signal.fs_hz) for b in found.beats())),
    }
    return document, found
