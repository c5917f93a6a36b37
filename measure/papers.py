"""The studies of `leanbeat reproduce` that fit two cores. Each paper is a part."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from typing import Any

from leanbeat.bench.tables import percent
from leanbeat.papers.tables import FINDING_HEADERS, beside, wide
from leanbeat.settings.fitting import PAPERS
from measure import shared
from measure.shared import leanbeat, store, stored

_GAP = "new patients:"  # opens the titles of the experiments on a missed inter-patient figure
_ANCHORS = {name: name for name in PAPERS} | {"resnet18": "resnet-18", "spp-net": "ecg-spp-net"}
# Experiments that can be run again alone, by a part of their own.
_PARTS = {
    "hprnet-controls": ("hprnet", "Table 8"),
    "resnet18-gap": ("resnet18", _GAP),
    "pdc-bilstm-known": ("pdc-bilstm", "whole system, known"),
    "pdc-bilstm-gap": ("pdc-bilstm", _GAP),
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
    paper, measured = (found[side][name] for side in ("paper", "measured"))
    protocol, _, other_data = found["protocol"].partition(": ")
    verdict = other_data or ("yes" if measured >= paper else "**no**")
    figures = [name.replace("_f1", "-F1"), percent(paper), percent(measured)]
    return [f"[`{report['paper']}`](#{_ANCHORS[report['paper']]})", protocol, *figures, verdict]


def _findings(first: str, findings: list[dict[str, Any]]) -> str:
    rows = [beside(found, " / ") for found in findings]
    rows = [[title.removeprefix(f"{_GAP} "), *rest] for title, *rest in rows]
    return shared.table([first, *FINDING_HEADERS[1:]], rows, len(FINDING_HEADERS))


def _of_a_paper(report: dict[str, Any]) -> Iterator[str]:
    name, findings = f"`{report['paper']}`", report["findings"]
    gap = [found for found in findings if found["experiment"].startswith(_GAP)]
    yield _findings(name, [found for found in findings if found not in gap])
    if gap:
        yield _findings(f"{name} on new patients", gap)


def tables() -> dict[str, list[str]]:
    *papers, comparison = (_untimed(stored(f"papers/{name}")) for name in PAPERS)
    shipped = stored("papers/hprnet-shipped")
    headlines = [shipped if own["paper"] == shipped["paper"] else own for own in papers]
    titles = ["system", "protocol here", "figure, %", "the paper's", "measured", "met"]
    headers, *rows = wide(comparison["findings"])
    return {
        "docs/papers.md": [
            shared.table(titles, map(_at_a_glance, headlines), 3),
            _findings("`hprnet` at the shipped width", shipped["findings"]),
            *(table for paper in papers for table in _of_a_paper(paper)),
            shared.table(headers, rows, 2),
        ]
    }


if __name__ == "__main__":
    some = [_some(name, *what) for name, what in _PARTS.items()]
    shared.main([hprnet_shipped, *map(_study, PAPERS), *some], tables)
