"""The figures of the two networks, from the reports of whole recordings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from leanbeat.ecg.metrics import episodes
from leanbeat.ecg.metrics.scores import share
from leanbeat.ecg.monitor.live import BEAT, EPISODE, KINDS
from leanbeat.gateway.chain import spans_of
from leanbeat.gateway.episode_training.replay import Observed

Judged = Iterable[tuple[Observed, np.ndarray]]  # each with its reports

LEAST_VF_S, IN_TIME_S = 8, 12
_ANNOUNCED_AFTER_S = 256 / 60 / 3  # an ongoing VF is reported so long after its `end`


def strip_scores(judged: Judged) -> dict[str, Any]:
    """Of CinC strips. One is AF if episodes cover half of it."""
    calls, normal = Counter[tuple[bool, bool]](), Counter[str]()
    for observed, reports in judged:
        label = observed.example.label
        calls[
            label == "A", bool(2 * np.diff(spans_of(reports, "af")).sum() >= observed.samples)
        ] += 1
        if label == "N":
            normal["strips"] += 1
            normal["with_v"] += ord("V") in reports["label"][reports["kind"] == BEAT]
            normal["with_vt_or_vf"] += any(len(spans_of(reports, kind)) for kind in ("vt", "vf"))
    true, missed, false = calls[True, True], calls[True, False], calls[False, True]
    af = {"true": true, "missed": missed, "false": false}
    af_f1 = share(2 * true, 2 * true + missed + false)
    return {"strips": calls.total(), "af": af, "af_f1": af_f1, "normal": dict(normal)}


def by_duration(judged: Judged, kind: str) -> dict[str, Any]:
    counts = sum(
        episodes.compare(own.example.during(kind), spans_of(reports, kind), own.example.fs_hz)
        for own, reports in judged
    )
    return episodes.statistics(np.asarray(counts))["by_duration"]


def _delays_s(observed: Observed, reports: np.ndarray) -> list[float]:
    """From the start of each long episode until VF stands reported; infinite if it never does."""
    fs_hz = observed.example.fs_hz
    own = reports[(reports["kind"] == EPISODE) & (reports["label"] == KINDS.index("vf"))]
    announced = own["end"][own["ongoing"] == 1] + _ANNOUNCED_AFTER_S * fs_hz
    found, delays = spans_of(reports, "vf"), []
    for first, end in observed.example.during("vf").tolist():
        if end - first >= LEAST_VF_S * fs_hz:
            times = announced[(found[:, 0] < end) & (found[:, 1] > first)]
            delays.append(max(0.0, float(times.min(initial=np.inf) - first) / fs_hz))
    return delays


def fibrillation_scores(judged: Judged) -> dict[str, Any]:
    judged = list(judged)
    delays = np.array([delay for pair in judged for delay in _delays_s(*pair)])
    seconds = Counter[str]()
    for observed, reports in judged:
        example, vf = observed.example, spans_of(reports, "vf")
        either = episodes.joined([*vf, *spans_of(reports, "vt")])
        vt = episodes.joined([*example.during("vt"), *example.during("vf")])
        in_vf = episodes.covered(example.during("vf"), *vf.T).sum()
        counts = {
            "vf": np.diff(example.during("vf")).sum(),
            "vf_found": in_vf,
            "other": observed.samples - np.diff(example.during("vf")).sum(),
            "other_called_vf": np.diff(vf).sum() - in_vf,
            "vt_called_vf": episodes.covered(vt, *vf.T).sum() - in_vf,
            "vt_or_vf": np.diff(vt).sum(),
            "vt_or_vf_found": episodes.covered(vt, *either.T).sum(),
            "vt_or_vf_reported": np.diff(either).sum(),
        }
        seconds.update({name: float(count) / example.fs_hz for name, count in counts.items()})
    return {
        "records": len(judged),
        "episodes": len(delays),
        "in_time": int((delays <= IN_TIME_S).sum()),
        "ever": int(np.isfinite(delays).sum()),
        "median_delay_s": float(np.median(delays)),
        "false_share": seconds["other_called_vf"] / seconds["other"],
        "false_share_outside_vt": (seconds["other_called_vf"] - seconds["vt_called_vf"])
        / (seconds["other"] - seconds["vt_or_vf"] + seconds["vf"]),
        "seconds": {name: round(value, 1) for name, value in seconds.items()},
    }
