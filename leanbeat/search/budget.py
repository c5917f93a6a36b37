"""What a candidate must meet, and by how much it misses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from leanbeat.settings.fitting import ShrinkSettings

Row = dict[str, Any]  # a candidate's figures: size, latency, and scores on validation beats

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

    @property
    def limits_cost(self) -> bool:
        return self.max_bytes is not None or self.max_latency_us is not None

    def load(self, row: Row) -> float:
        """The larger of its size and its latency, as shares of their limits."""
        limits = {"bytes": self.max_bytes, "latency_us": self.max_latency_us}
        return max((row[key] / limit for key, limit in limits.items() if limit), default=0.0)

    def score_misses(self, scores: Row, source: Row) -> list[Miss]:
        """A class may always lose one beat, which in a rare one is more than any allowance."""
        drops = {"macro-F1": (source["macro_f1"] - scores["macro_f1"], self.max_f1_drop)}
        for name, before in source["per_class"].items():
            if before["beats"]:
                lost = before["sensitivity"] - scores["per_class"][name]["sensitivity"]
                allowed = max(self.max_sensitivity_drop, 1 / before["beats"])
                drops[f"sensitivity to {name}"] = lost, allowed
        return [
            Miss(f"{what} falls {100 * lost:.2f} points", (lost - most) / max(most, _LEAST_DROP))
            for what, (lost, most) in drops.items()
            if lost > most + 1e-9
        ]

    def misses(self, row: Row, source: Row) -> list[Miss]:
        costs = (("bytes", self.max_bytes, "bytes"), ("latency_us", self.max_latency_us, "us"))
        found = [
            Miss(f"{row[key]:,.0f} {unit} is over {limit:,.0f}", row[key] / limit - 1)
            for key, limit, unit in costs
            if limit and row[key] > limit
        ]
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
            return missed, -row["macro_f1"] * self.limits_cost, row["bytes"]

        return min(rows, key=rank)


def on_front(row: Row, rows: list[Row]) -> bool:
    """Whether no other is as small, as quick and as accurate, and better in one of these."""

    def costs(own: Row) -> tuple[float, ...]:
        return own["bytes"], own["latency_us"], -own["macro_f1"]

    return not any(
        costs(other) != costs(row)
        and all(a <= b for a, b in zip(costs(other), costs(row), strict=True))
        for other in rows
    )
