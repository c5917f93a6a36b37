"""`leanbeat evaluate`, and its report as text."""

from __future__ import annotations

from typing import Any

from leanbeat.bench.tables import class_scores, score_headline
from leanbeat.console import page, paragraphs
from leanbeat.pipeline import end_to_end
from leanbeat.pipeline.jobs.evaluate import run

__all__ = ["run", "show"]


def show(report: dict[str, Any]) -> str:
    if "qrs" in report:
        return end_to_end.show(report)
    parts = [score_headline(report), class_scores(report), paragraphs(report["notes"])]
    return page(parts, report["warnings"])
