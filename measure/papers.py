"""The studies of `leanbeat reproduce` that fit two cores. Each paper is a part."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from typing import Any

from leanbeat.bench.tables import percent
from leanbeat.papers.tables import markdown
from leanbeat.settings.fitting import PAPERS
from measure import shared
from measure.shared import leanbeat, store, stored

# Experiments that can be run again alone, by a part of their own.
_PARTS = {
    "hprnet-controls": ("hprnet", "Table 8"),
    "resnet18-gap": ("resnet18", "new patients"),
    "pdc-bilstm-gap": ("pdc-bilstm", "new patients"),
}


def hprnet_shipped() -> None:
    """HPRNet's five folds at the shipped width: 45 minutes on one thread."""
    report = leanbeat("reproduce", "hprnet", "--budget=shipped", "--threads=1")
    store("papers/hprnet-shipped", report)
    for plot in ("confusion", "weights"):  # not Grad-CAM, which shows real beats
        shutil.copyfile(f"{report['out']}/{plot}.png", shared.RESULTS / f"papers/hprnet-{plot}.png")


def _study(paper: str) -> Callable[[], None]:
    def part() -> None:
        """The whole reduced study, on one thread."""
        store(f"papers/{paper}", leanbeat("reproduce", paper, "--threads=1"))

    part.__name__ = paper
    return part


def _some(name: str, paper: str, words: str) -> Callable[[], None]:
    def part() -> None:
        """Some experiments of a study, in place of their stored findings."""
        new = leanbeat("reproduce", paper, "--only", words, "--threads=1", f"--out=papers/{name}")
        report = stored(f"papers/{paper}")
        found = {own["experiment"]: own for own in new["findings"]}
        report["findings"] = [found.pop(own["experiment"], own) for own in report["findings"]]
        report["findings"] += found.values()
        store(f"papers/{paper}", report | {"trials": report["trials"] | new["trials"]})

    part.__name__ = name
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
    some = [_some(name, *what) for name, what in _PARTS.items()]
    shared.main([hprnet_shipped, *map(_study, PAPERS), *some], tables)
