"""`leanbeat train`, and its report as text."""

from __future__ import annotations

from typing import Any

from leanbeat.cli.commands import evaluate
from leanbeat.console import page
from leanbeat.deploy.artefact import CHECKPOINT
from leanbeat.pipeline.jobs.train import run
from leanbeat.pipeline.outputs.authorship import REPORT

__all__ = ["run", "show"]


def show(report: dict[str, Any]) -> str:
    scores = evaluate.show(report) if "headline" in report else page([], report["warnings"])
    return f"In {report['out']}: {CHECKPOINT} and {REPORT}\n\n{scores}"
