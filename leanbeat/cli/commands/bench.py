"""`leanbeat bench`, and its report as text."""

from __future__ import annotations

from typing import Any

from leanbeat.bench.profile import profile_table
from leanbeat.bench.tables import comparison
from leanbeat.console import page
from leanbeat.pipeline.jobs.bench import run

__all__ = ["run", "show"]


def show(report: dict[str, Any]) -> str:
    # A result file's profiles are not checked as it is read, so they are kept but not shown.
    own = [row for row in report["results"] if "profile" in row and "run" not in row]
    return page([comparison(report), *map(profile_table, own)], report["warnings"])
