"""Scores against what they cost: the points of a report's plots, and their legends."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from leanbeat.bench.pages.scores import better, is_share, row_name
from leanbeat.bench.results import RunReport, budget_limits
from leanbeat.bench.tables import Row, machine_name
from leanbeat.ecg.metrics.scores import FIGURES

_COSTS = ("latency_us", "bytes")
_SYMBOLS = {"fp32": "circle", "fp16": "square", "int8": "diamond"}
_PRECISIONS = {"circle": "float32", "square": "float16", "diamond": "int8"}
_COLOURS = 8

Point = dict[str, Any]
Mark = dict[str, Any]


def _mark(symbol: str, colour: str = "muted", hollow: bool = False) -> Mark:
    return {"symbol": symbol, "colour": colour, "hollow": hollow}


def _row_mark(row: Row, series: int) -> Mark:
    symbol = _SYMBOLS.get(row["precision"], "circle")
    return _mark(symbol, f"series-{series % _COLOURS}", row["model"] == "before")


def _point(row: Row, name: str, mark: Mark, tags: list[str]) -> Point:
    """The legend hides a point by any of its `tags`."""
    figures = {key: float(row[key]) for key in (*FIGURES, *_COSTS) if row.get(key) is not None}
    return figures | mark | {"name": name, "tags": tags}


def _scores(points: Sequence[Point], first: str) -> dict[str, dict[str, Any]]:
    """The figures that can be plotted, in the order of the menu."""
    keys = [key for key in dict.fromkeys((first, *FIGURES)) if any(key in own for own in points)]
    return {
        key: {
            "name": FIGURES[key][0],
            "title": FIGURES[key][0] + (", %" if is_share(key) else ""),
            "factor": 100 if is_share(key) else 1,
            "sign": better(key),
        }
        for key in keys
    }


def _is_scored(row: Row) -> bool:
    return any(row.get(key) is not None for key in FIGURES)


def _why_absent(run: RunReport) -> str:
    if "results" not in run:
        return "training measures neither latency nor size"
    if run.get("data") == "simulated":
        return "it ran on simulated signals, which give no accuracy"
    if "card" in run and not run["card"].get("trained", True):
        return "its model is untrained"
    return "its engines were timed, and not scored"


def _shape_legend(points: Sequence[Point]) -> list[tuple[str, str, Mark]]:
    """Where a colour stands for a whole run, the shapes need entries of their own."""
    symbols = {point["symbol"] for point in points}
    legend = [(own, name, _mark(own)) for own, name in _PRECISIONS.items() if own in symbols]
    if any(point["hollow"] for point in points):
        legend.append(("before", "before compression", _mark("circle", hollow=True)))
    return legend


def trade_off(runs: Sequence[RunReport]) -> dict[str, Any]:
    """A front joins only what can be compared: the same test beats, and for latency one machine."""
    alone, first = len(runs) == 1, ""
    series: list[tuple[str, list[Point]]] = []
    absent = []
    for run in runs:
        rows = list(filter(_is_scored, run.get("results", ())))
        if not rows:
            absent.append((run["name"], _why_absent(run)))
        for place, row in enumerate(rows):
            if alone or not place:
                series.append((row_name(row) if alone else run["name"], []))
            mark = _row_mark(row, len(series) - 1)
            tags = [str(len(series) - 1), mark["symbol"], "before" if mark["hollow"] else "after"]
            name = row_name(row) if alone else f"{run['name']}: {row_name(row)}"
            beats = repr([row.get(key) for key in ("protocol", "fold", "beats", "classes")])
            machine = f"{beats} {machine_name(run)} {run['method']['threads']}"
            fronts = {"bytes": beats, "latency_us": machine}
            series[-1][1].append(_point(row, name, mark, tags) | {"fronts": fronts})
            first = first or row.get("headline", "macro_f1")
    points = [point for _, own in series for point in own]
    legend = [
        (str(index), name, {key: own[-1][key] for key in ("symbol", "colour", "hollow")})
        for index, (name, own) in enumerate(series)
    ]
    scores = _scores(points, first)
    tests, both = ({point["fronts"][key] for point in points} for key in ("bytes", "latency_us"))
    return {
        "points": points,
        "scores": scores,
        "limits": {},
        "legend": legend if alone else legend + _shape_legend(points),
        "absent": absent,
        "lacking": {
            key: [name for name, own in series if not any(key in point for point in own)]
            for key in scores
        },
        "mixed_tests": len(tests) > 1,
        "mixed_machines": len(both) > len(tests),
    }


_STANDINGS = {
    "chosen": ("chosen", _mark("star", "series-1")),
    "fits": ("within the budget", _mark("circle", "series-0")),
    "misses": ("misses the budget", _mark("circle", "series-0", hollow=True)),
}


def search(run: RunReport) -> dict[str, Any]:
    """The candidates of `shrink`, with the limits of its budget."""
    rows = sorted(run["candidates"], key=lambda row: row["bytes"])
    points, fronts = list[Point](), dict.fromkeys(_COSTS, "")
    for row in rows:
        tag = "chosen" if row["chosen"] else "misses" if row["misses"] else "fits"
        points.append(_point(row, row["name"], _STANDINGS[tag][1], [tag]) | {"fronts": fronts})
    # The budget bounds one figure of a model's only output, where that is not macro-F1 too.
    limits, source = budget_limits(run), run["source"]
    bounded = "r2" if "r2" in source else source.get("headline", "macro_f1")
    least = limits.pop("macro_f1")
    if "outputs" not in source:
        limits[bounded] = least
    used = {tag for point in points for tag in point["tags"]}
    return {
        "points": points,
        "scores": _scores(points, bounded),
        "limits": limits,
        "legend": [(tag, *entry) for tag, entry in _STANDINGS.items() if tag in used],
        "lacking": {},
        "rows": rows,
        "verdict": run["verdict"],
    }
