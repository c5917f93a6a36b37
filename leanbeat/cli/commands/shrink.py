"""`leanbeat shrink`, and its report as text."""

from __future__ import annotations

from typing import Any

from leanbeat.bench.tables import grid, percent, size
from leanbeat.cli import run_text
from leanbeat.console import paragraphs
from leanbeat.search.shrink import run

__all__ = ["run", "show"]


def _line(row: dict[str, Any], worst: str) -> list[str]:
    marks = "*" * row["pareto"]
    fits = "chosen" if row["chosen"] and not row["misses"] else "no" if row["misses"] else "yes"
    figures = [size(row["bytes"]), f"{row['latency_us']:,.0f} us", percent(row["macro_f1"])]
    return [f"{row['name']} {marks}".strip(), row["engine"], *figures, worst, fits]


def _worst_class(row: dict[str, Any], source: dict[str, Any]) -> str:
    changes = {
        name: row["per_class"][name]["sensitivity"] - before["sensitivity"]
        for name, before in source["per_class"].items()
        if before["beats"]
    }
    name = min(changes, key=lambda name: changes[name])
    return f"{100 * changes[name]:+.1f} in {name}"


def show(report: dict[str, Any]) -> str:
    source, rows = report["source"], sorted(report["candidates"], key=lambda row: row["bytes"])
    headers = ["candidate", "engine", "weights", "latency", "macro-F1 %", "sensitivity", "fits"]
    notes = [
        f"Candidates are int8, and judged on {source['beats']:,} validation beats, where the "
        f"source has macro-F1 {percent(source['macro_f1'])}%. Sensitivity is the change, in "
        "points, of the class that does worst. A star marks the Pareto front.",
        *(f"Not fitted, {method}: {why}." for method, why in report["skipped"].items()),
        f"The search took {report['search_s']:,.0f} s. {report['verdict']}",
    ]
    table = grid([_line(row, _worst_class(row, source)) for row in rows], headers)
    return "\n\n".join([table, paragraphs(notes), run_text.show(report)])
