"""A report's scores, laid out: by class, and against what they cost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from leanbeat.bench.results import RunReport, budget_limits
from leanbeat.bench.tables import OUTCOMES, Row, engine_name, machine_name

_SCORES = ("macro_f1", "accuracy")
_COSTS = ("latency_us", "bytes")


def row_name(row: Row) -> str:
    return f"{row['model']}, {engine_name(row)} {row['precision']}"


def class_table(name: str, scores: Row) -> dict[str, Any]:
    """Each cell has its share of the windows with the same truth, and whether it is a hit."""
    several, lines = "micro_f1" in scores, []
    classes = zip(scores["per_class"].items(), scores["confusion"], strict=True)
    for row, ((label, own), counts) in enumerate(classes):
        cells = []
        for column, count in enumerate(counts):
            alike = counts[column // 2 * 2 :][:2] if several else counts
            hit = column in (0, 3) if several else column == row
            cells.append({"count": count, "share": count / max(1, sum(alike)), "hit": hit})
        lines.append(own | {"name": label, "cells": cells})
    columns = list(OUTCOMES if several else scores["per_class"])
    return {"name": name, "several": several, "columns": columns, "lines": lines}


def _point(row: Row, name: str, series: int) -> dict[str, Any]:
    figures = {key: float(row[key]) for key in (*_SCORES, *_COSTS) if row.get(key) is not None}
    return figures | {"name": name, "series": series}


def trade_off(runs: Sequence[RunReport]) -> dict[str, Any] | None:
    """A front joins only what can be compared: the same test beats, and for latency one machine."""
    points, series = list[dict[str, Any]](), dict[str, int]()
    for run in runs:
        for row in run.get("results", ()):
            if all(row.get(key) is not None for key in _SCORES):
                own = row_name(row) if len(runs) == 1 else run["name"]
                name = own if len(runs) == 1 else f"{own}: {row_name(row)}"
                beats = repr([row.get(key) for key in ("protocol", "fold", "beats", "classes")])
                machine = f"{beats} {machine_name(run)} {run['method']['threads']}"
                points.append(
                    _point(row, name, series.setdefault(own, len(series)))
                    | {"fronts": {"bytes": beats, "latency_us": machine}}
                    | {"symbol": {"int8": "diamond", "fp16": "square"}.get(row["precision"])}
                    | {"hollow": row["model"] == "before"}
                )
    tests, both = ({point["fronts"][key] for point in points} for key in ("bytes", "latency_us"))
    mixed = {"mixed_tests": len(tests) > 1, "mixed_machines": len(both) > len(tests)}
    return {"points": points, "series": list(series), "limits": {}, **mixed} if points else None


def search(run: RunReport) -> dict[str, Any]:
    """The candidates of `shrink`, with the limits of its budget."""
    rows = sorted(run["candidates"], key=lambda row: row["bytes"])
    points = [
        _point(row, row["name"], int(row["chosen"]))
        | {"fronts": dict.fromkeys(_COSTS, ""), "hollow": bool(row["misses"])}
        | {"symbol": "star" if row["chosen"] else None}
        for row in rows
    ]
    return {"points": points, "limits": budget_limits(run), "rows": rows}
