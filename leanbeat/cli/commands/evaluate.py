"""`leanbeat evaluate`, and its report as text."""

from __future__ import annotations

from typing import Any

from leanbeat.bench.tables import class_scores, score_headline
from leanbeat.console import page, paragraphs
from leanbeat.ecg.metrics.scores import FIGURES
from leanbeat.pipeline import end_to_end
from leanbeat.pipeline.jobs.evaluate import run

__all__ = ["run", "show"]


def _headline(scores: dict[str, Any]) -> str:
    others = (
        f"{title} {scores[key]:{form}}"
        for key, (title, form) in FIGURES.items()
        if scores.get(key) is not None and key not in ("accuracy", "macro_f1")
    )
    return ", ".join(filter(None, (score_headline(scores), *others)))


def show(report: dict[str, Any]) -> str:
    if "qrs" in report:
        return end_to_end.show(report)
    parts = []
    for scores in report.get("outputs", [report]):
        parts.append(_headline(scores))
        if "per_class" in scores:
            parts.append(class_scores(scores))
    return page([*parts, paragraphs(report["notes"])], report["warnings"])
