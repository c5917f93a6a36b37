"""Runs from several machines as one comparison. No speed-up is ever taken across two runs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from typing import Any

from leanbeat.bench.results import RunReport
from leanbeat.bench.tables import machine_name

_MEASURED = ("hardware", "method", "results")


def _with_speedups(run: RunReport) -> RunReport:
    first = run["results"][0]["latency_us"]
    return run | {"results": [r | {"speedup": first / r["latency_us"]} for r in run["results"]]}


def _distinct(runs: Sequence[RunReport]) -> list[RunReport]:
    """Each run once, however many files hold it, and under a name of its own."""
    kept: list[RunReport] = []
    for run in map(_with_speedups, runs):
        if not any(all(run[key] == other[key] for key in _MEASURED) for other in kept):
            names = (run["name"] + f" ({number})" * (number > 1) for number in count(1))
            taken = {other["name"] for other in kept}
            kept.append(run | {"name": next(name for name in names if name not in taken)})
    return kept


def _said(runs: list[RunReport], key: str) -> list[str]:
    """Each note or warning once, with the runs that it is about unless it is about all."""
    lines = []
    for text in dict.fromkeys(text for run in runs for text in run[key]):
        names = [run["name"] for run in runs if text in run[key]]
        lines.append(text if len(names) == len(runs) else f"[{', '.join(names)}] {text}")
    return lines


def merge(runs: Sequence[RunReport]) -> dict[str, Any]:
    runs = [run | {"machine": machine_name(run)} for run in _distinct(runs)]
    return {
        "runs": [{key: value for key, value in run.items() if key != "results"} for run in runs],
        "results": [
            {"run": run["name"], "machine": run["machine"]} | row
            for run in runs
            for row in run["results"]
        ],
        "notes": _said(runs, "notes"),
        "warnings": _said(runs, "warnings"),
    }
