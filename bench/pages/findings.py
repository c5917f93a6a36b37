"""What a recording's page opens on: its episodes, worst first, and the figures that sum it up."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from leanbeat.ecg.monitor import KINDS
from leanbeat.gateway.summary import DEFINITIONS, EPISODE_NAMES, duration

Document = Mapping[str, Any]  # as `classify --json` prints it

SHORT_NAMES = {
    "vf": "VF",
    "vt": "VT",
    "pause": "pause",
    "af": "AF",
    "svt": "SVT",
    "bradycardia": "slow",
    "tachycardia": "fast",
    "bigeminy": "bigem.",
    "trigeminy": "trigem.",
    "couplet": "couplet",
}
_STRIPS = {"vf": 3, "vt": 3, "pause": 3}  # that are printed; one of any other kind


class Finding(NamedTuple):
    name: str
    value: str
    detail: str = ""
    link: str = ""  # where the viewer shows it, as the page's script names a place
    start_s: float = 0.0


@dataclass(frozen=True)
class Kind:
    key: str
    name: str
    definition: str
    episodes: list[dict[str, Any]]  # the worst first, each with its `index` among all episodes

    @property
    def seconds(self) -> float:
        return sum(own["seconds"] for own in self.episodes)

    @property
    def printed(self) -> list[dict[str, Any]]:
        return self.episodes[: _STRIPS.get(self.key, 1)]


def clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds + 1e-6), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def whole(value: float | None) -> str:
    return "\N{EN DASH}" if value is None else f"{value:,.0f}"


def share(part: float | None, total: float = 1) -> str:
    """What is there at all is never written as 0."""
    if part is None or not total:
        return "\N{EN DASH}"
    if 0 < part / total < 0.0005:
        return "<0.1%"
    return f"{part / total:.1%}" if part else "0%"


def _gravity(episode: Mapping[str, Any]) -> tuple[float, float]:
    """The longer is the worse, but of couplets the faster."""
    rate = episode["heart_rate_bpm"] or 0
    return (rate, 0) if episode["kind"] == "couplet" else (episode["seconds"], rate)


def kinds(document: Document) -> list[Kind]:
    """All of them, the worst first, whether the recording has any or not."""
    found: dict[str, list[dict[str, Any]]] = {key: [] for key in KINDS}
    for index, own in enumerate(document["episodes"]):
        found[own["kind"]].append(own | {"index": index, "seconds": own["end"] - own["start"]})
    return [
        Kind(key, EPISODE_NAMES[key], DEFINITIONS[key], sorted(own, key=_gravity, reverse=True))
        for key, own in found.items()
    ]


def unreadable(document: Document) -> list[dict[str, Any]]:
    """The longest first. Fibrillation has no beats to read, and must not be dismissed as noise."""
    spans = [(own["start"], own["end"]) for own in document["episodes"] if own["kind"] == "vf"]
    found = []
    for index, own in enumerate(document["unreadable"]):
        in_vf = any(start < own["end"] and own["start"] < end for start, end in spans)
        reason = f"{own['reason']}, or {EPISODE_NAMES['vf']}" if in_vf else own["reason"]
        found.append(own | {"index": index, "seconds": own["end"] - own["start"], "reason": reason})
    return sorted(found, key=lambda own: -own["seconds"])


def _longest_pause(document: Document, pauses: Kind) -> Finding:
    if pauses.episodes:
        own = pauses.episodes[0]
        place = f"at {clock(own['start'])}", f"episode={own['index']}", own["start"]
        return Finding("Longest pause", duration(own["seconds"]), *place)
    if own := document["summary"]["longest_pause"]:
        detail = f"longest interval {own['seconds']:.2f} s, at {clock(own['start'])}"
        link = f"time={(own['start'] + own['end']) / 2:.2f}"
        return Finding("Longest pause", "under 3 s", detail, link, own["start"])
    return Finding("Longest pause", "\N{EN DASH}", "no readable interval")


def headlines(document: Document, found: list[Kind]) -> list[Finding]:
    summary, by_key = document["summary"], {kind.key: kind for kind in found}
    low, high = (summary[f"{end}_heart_rate_bpm"] for end in ("lowest", "highest"))
    extremes = f"{whole(low)} to {whole(high)}" if low else ""

    def burden(label: str) -> Finding:
        count = summary["counts"][label]
        total = summary["beats"]
        return Finding(f"{label} beats", share(count, total), f"{count:,} of {total:,}")

    def time_in(name: str, seconds: float) -> Finding:
        return Finding(name, share(seconds, summary["duration_s"]), duration(seconds))

    return [
        _longest_pause(document, by_key["pause"]),
        Finding("Heart rate, a minute", whole(summary["heart_rate_bpm"]), extremes),
        time_in("Atrial fibrillation", by_key["af"].seconds),
        burden("V"),
        burden("S"),
        time_in("Unreadable", summary["unreadable_s"]),
    ]
