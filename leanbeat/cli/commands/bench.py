"""`leanbeat bench`, and its report as text."""

from __future__ import annotations

from typing import Any

from leanbeat.bench.profile import profile_table
from leanbeat.bench.tables import comparison, grid
from leanbeat.console import page, paragraphs
from leanbeat.pipeline.cross_builds import kilobytes
from leanbeat.pipeline.jobs import bench, bench_target
from leanbeat.settings.engines import BenchSettings


def run(settings: BenchSettings) -> dict[str, Any]:
    return bench_target.run(settings, settings.target) if settings.target else bench.run(settings)


def _target_parts(report: dict[str, Any]) -> list[str]:
    lines = [
        [
            row["model"],
            row["precision"],
            kilobytes(row["flash_bytes"]),
            kilobytes(row["ram_bytes"]),
            f"{row['instructions']:,}" if row["instructions"] else "-",
        ]
        for row in report["results"]
    ]
    method = (
        f"The native engine on a {report['target']}, without the front end. RAM is an upper "
        f"bound, with the stack. The count is of {report['instructions_method']}."
    )
    headers = ["model", "precision", "flash", "RAM", "instructions"]
    return [grid(lines, headers), paragraphs([method, *report["notes"]])]


def show(report: dict[str, Any]) -> str:
    if "target" in report:
        return page(_target_parts(report), report["warnings"])
    # A result file's profiles are not checked as it is read, so they are kept but not shown.
    own = [row for row in report["results"] if "profile" in row and "run" not in row]
    return page([comparison(report), *map(profile_table, own)], report["warnings"])
