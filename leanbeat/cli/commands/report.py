"""`leanbeat report`, and its report as text."""

from __future__ import annotations

from typing import Any

from leanbeat.console import page
from leanbeat.pipeline.jobs.report import run

__all__ = ["run", "show"]


def show(report: dict[str, Any]) -> str:
    return page([f"In {report['out']}: {', '.join(report['runs'])}"], report["warnings"])
