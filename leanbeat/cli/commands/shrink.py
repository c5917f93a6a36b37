"""`leanbeat shrink`, and its report as text."""

from __future__ import annotations

from typing import Any

from leanbeat.bench.tables import grid, percent, size
from leanbeat.cli import run_text
from leanbeat.console import paragraphs
from leanbeat.ecg.metrics.scores import all_classes, quality, quality_title
from leanbeat.pipeline.cross_builds import kilobytes, target_lines
from leanbeat.search.shrink import run

__all__ = ["run", "show"]


def _costs(row: dict[str, Any]) -> dict[str, str]:
    """By their titles. On a target, this computer's latency says nothing."""
    if "flash_bytes" not in row:
        return {"weights": size(row["bytes"]), "latency": f"{row['latency_us']:,.0f} us"}
    return {
        "flash": kilobytes(row["flash_bytes"]),
        "RAM": kilobytes(row["ram_bytes"]),
        "instructions": f"{row['instructions']:,}" if row["instructions"] else "-",
    }


def _line(row: dict[str, Any], worst: str) -> list[str]:
    marks = "*" * row["pareto"]
    fits = "chosen" if row["chosen"] and not row["misses"] else "no" if row["misses"] else "yes"
    figures = [*_costs(row).values(), percent(quality(row))]
    return [f"{row['name']} {marks}".strip(), row["engine"], *figures, worst, fits]


def _worst_class(row: dict[str, Any], source: dict[str, Any]) -> str:
    changes = {
        name: all_classes(row)[name]["sensitivity"] - before["sensitivity"]
        for name, before in all_classes(source).items()
        if before["beats"]
    }
    if not changes:
        return "-"
    name = min(changes, key=lambda name: changes[name])
    return f"{100 * changes[name]:+.1f} in {name}"


def show(report: dict[str, Any]) -> str:
    source, rows = report["source"], sorted(report["candidates"], key=lambda row: row["bytes"])
    headers = [
        "candidate",
        "engine",
        *_costs(rows[0]),
        f"{quality_title(source)} %",
        "sensitivity",
        "fits",
    ]
    notes = [
        f"Candidates are int8, and judged on {source['beats']:,} validation beats, where the "
        f"source has {quality_title(source)} {percent(quality(source))}%. Sensitivity is the "
        "change, in points, of the class that does worst. A star marks the Pareto front.",
        *(f"Not fitted, {method}: {why}." for method, why in report["skipped"].items()),
        f"The search took {report['search_s']:,.0f} s. {report['verdict']}",
    ]
    if "target" in report:
        notes += target_lines(report["target"])
    table = grid([_line(row, _worst_class(row, source)) for row in rows], headers)
    return "\n\n".join([table, paragraphs(notes), run_text.show(report)])
