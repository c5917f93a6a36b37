"""The reduced studies of `leanbeat reproduce`. Each paper is a part."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from typing import Any

from leanbeat.bench.tables import percent
from leanbeat.papers.tables import markdown
from leanbeat.settings.fitting import PAPERS
from measure import shared
from measure.shared import leanbeat, store, stored


def _study(paper: str) -> Callable[[], None]:
    def part() -> None:
        """On one thread."""
        store(f"papers/{paper}", leanbeat("reproduce", paper, "--threads=1"))
        if paper == "hprnet":
            for plot in ("confusion", "weights"):  # not Grad-CAM, which shows real beats
                made = f"runs/papers/hprnet/reduced/{plot}.png"
                shutil.copyfile(made, shared.RESULTS / f"papers/hprnet-{plot}.png")

    part.__name__ = paper
    return part


def _untimed(report: dict[str, Any]) -> dict[str, Any]:
    """A study is trained once, and its times would outlive the engine that they were taken on."""
    for finding in report["findings"]:
        for figures in (finding["paper"], finding["measured"]):
            for key in ("speedup", "onnxruntime_us", "native_us"):
                figures.pop(key, None)
    return report


def _at_a_glance(report: dict[str, Any]) -> list[str]:
    """A paper's first finding is its headline."""
    found = report["findings"][0]
    name = next(iter(found["paper"]))
    figures = (percent(found[side][name]) for side in ("paper", "measured"))
    return [f"`{report['paper']}`", found["protocol"], name.replace("_f1", "-F1"), *figures]


def tables() -> dict[str, list[str]]:
    *papers, comparison = (_untimed(stored(f"papers/{name}")) for name in PAPERS)
    titles = ["system", "protocol here", "figure, %", "the paper's", "measured"]
    glance = shared.table(titles, map(_at_a_glance, papers), 3)
    return {"docs/papers.md": [glance, markdown(papers), markdown([comparison])]}


if __name__ == "__main__":
    shared.main([_study(paper) for paper in PAPERS], tables)
