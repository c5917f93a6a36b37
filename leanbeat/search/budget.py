"""What a candidate must meet, and by how much it misses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from leanbeat.ecg.metrics.scores import all_classes, quality, quality_title
from leanbeat.settings.fitting import ShrinkSettings

Row = dict[str, Any]  # a candidate's figures: size, latency, and scores on validation beats

# The figures of a row that a budget may limit, by its field max_KEY, and their units.
COSTS = {
    "bytes": "bytes",
    "latency_us": "us",
    "flash_bytes": "bytes of flash",
    "ram_bytes": "bytes of RAM",
    "instructions": "instructions",
}

_LEAST_DROP = 0.005  # a miss is counted in allowances, and an allowance may be zero


class Miss(NamedTuple):
    text: str
    share: float  # of its limit, by which it is past it


@dataclass(frozen=True)
class Budget:
    max_bytes: float | None = None
    max_latency_us: float | None = None
    max_f1_drop: float = ShrinkSettings.max_f1_drop
    max_sensitivity_drop: float = ShrinkSettings.max_sensitivity_drop
    engine: str | None = None  # None for any
    target: str | None = None  # the microcontroller that the last three limits are of
    max_flash_bytes: float | None = None
    max_ram_bytes: float | None = None
    max_instructions: float | None = None

    @property
    def limits(self) -> dict[str, float]:
        """Those that are set, by their keys in `COSTS`."""
        return {key: limit for key in COSTS if (limit := getattr(self, f"max_{key}"))}

    def tighter(self, times: float) -> Budget:
        """RAM is left alone, since it follows a network's width far more than its weights."""
        limits: dict[str, Any] = {
            f"max_{key}": limit / times for key, limit in self.limits.items() if key != "ram_bytes"
        }
        return replace(self, **limits)

    def load(self, row: Row) -> float:
        """The largest of its costs, as shares of their limits."""
        return max(((row[key] or 0) / limit for key, limit in self.limits.items()), default=0.0)

    def score_misses(self, scores: Row, source: Row) -> list[Miss]:
        """A class may always lose one beat, which in a rare one is more than any allowance."""
        drops = {quality_title(source): (quality(source) - quality(scores), self.max_f1_drop)}
        for name, before in all_classes(source).items():
            if before["beats"]:
                lost = before["sensitivity"] - all_classes(scores)[name]["sensitivity"]
                allowed = max(self.max_sensitivity_drop, 1 / before["beats"])
                drops[f"sensitivity to {name}"] = lost, allowed
        return [
            Miss(f"{what} falls {100 * lost:.2f} points", (lost - most) / max(most, _LEAST_DROP))
            for what, (lost, most) in drops.items()
            if lost > most + 1e-9
        ]

    def misses(self, row: Row, source: Row) -> list[Miss]:
        found = []
        for key, limit in self.limits.items():
            if row[key] is None:
                found.append(Miss(f"its {COSTS[key]} could not be counted", 10))
            elif row[key] > limit:
                text = f"{row[key]:,.0f} {COSTS[key]} is over {limit:,.0f}"
                found.append(Miss(text, row[key] / limit - 1))
        found += self.score_misses(row, source)
        if self.engine not in (None, row["engine"]):
            found.append(Miss(f"the {self.engine} engine cannot run it", 10))
        return found + [Miss("its int8 engine is not verified", 0.1)] * (not row["verified"])

    def best(self, rows: list[Row], source: Row) -> Row:
        """Of those that fit, the most accurate; or the smallest, if only scores are limited.

        If none fits, the one whose misses add up to least.
        """

        def rank(row: Row) -> tuple[float, ...]:
            missed = sum(miss.share for miss in self.misses(row, source))
            return missed, -quality(row) if self.limits else 0, row["bytes"]

        return min(rows, key=rank)


def on_front(row: Row, rows: list[Row]) -> bool:
    """Whether no other is as small, as quick and as accurate, and better in one of these.

    Where every row has a count of a microcontroller's instructions, that is what quick means.
    """
    speed = "instructions" if all(own.get("instructions") for own in rows) else "latency_us"

    def costs(own: Row) -> tuple[float, ...]:
        return own["bytes"], own[speed], -quality(own)

    return not any(
        costs(other) != costs(row)
        and all(a <= b for a, b in zip(costs(other), costs(row), strict=True))
        for other in rows
    )
