"""The report of a compression, as text."""

from typing import Any

from leanbeat.bench.tables import comparison
from leanbeat.console import page
from leanbeat.deploy.artefact import BUNDLE
from leanbeat.pipeline.outputs.authorship import REPORT
from leanbeat.pipeline.ship import PAGE


def show(report: dict[str, Any]) -> str:
    files = ", ".join(name + "/" * (name == BUNDLE) for name in report["files"])
    where = f"In {report['out']}: {files}, {REPORT} and {PAGE}"
    return page([comparison(report), where], report["warnings"])
