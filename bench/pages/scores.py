"""A report's scores, laid out: for each output of the model, and for each class."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from leanbeat.bench.pages.classes import MEANINGS
from leanbeat.bench.tables import OUTCOMES, Row, engine_name, percent
from leanbeat.ecg.metrics.scores import FIGURES

_SIGNS = {"mean_error": -1, "rms_error": -1, "metric": 0}
_CLASS_FIGURES = ("sensitivity", "precision", "f1")
_KINDS = {"class": "one class", "labels": "labels", "values": "values"}


class Change(NamedTuple):
    before: str
    after: str
    by: str  # in points, for a share
    verdict: str  # good, bad, or nothing if it rounds to zero


def is_share(key: str) -> bool:
    return key in _CLASS_FIGURES or FIGURES[key][1].endswith("%")


def better(key: str) -> int:
    """1 if more of a figure is better, -1 if less is, and 0 if only its author knows."""
    return _SIGNS.get(key, 1)


def figure(key: str, value: float | None) -> str:
    return "-" if value is None else format(value, FIGURES[key][1])


def change(key: str, old: float | None, new: float | None) -> Change:
    before, after = (percent(v) if key in _CLASS_FIGURES else figure(key, v) for v in (old, new))
    if old is None or new is None:
        return Change(before, after, "-", "")
    by = f"{100 * (new - old):+.2f}" if is_share(key) else format(new - old, f"+{FIGURES[key][1]}")
    if not float(by):
        return Change(before, after, by[1:], "")
    gain = better(key) * (new - old)
    verdict = "good" if gain > 0 else "bad" if gain < 0 else ""
    return Change(before, after, by.replace("-", "\N{MINUS SIGN}"), verdict)


def main_figures(scores: Row) -> list[str]:
    """The keys of those that sum it up: two for its kind of output, and the user's own."""
    pairs = {"overlap": ("overlap", "macro_f1"), "mean_error": ("mean_error", "r2")}
    usual = ("macro_f1", "auroc") if scores.get("kind") == "labels" else ("accuracy", "macro_f1")
    keys = (*pairs.get(scores.get("headline", ""), usual), "metric", "source_agreement")
    return [key for key in keys if scores.get(key) is not None]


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


def _class_changes(old: Row, new: Row) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "beats": own["beats"],
            "changes": [
                change(key, old["per_class"][name][key], own[key]) for key in _CLASS_FIGURES
            ],
        }
        for name, own in new["per_class"].items()
    ]


def _output(scored: Sequence[tuple[str, Row]]) -> dict[str, Any]:
    old, new = scored[0][1], scored[-1][1]
    names = list(new.get("per_class", ()))
    compared = len(scored) > 1 and names and list(old.get("per_class", ())) == names
    aami = len(names) > 2 and set(names) <= MEANINGS.keys()
    return {
        "kind": _KINDS.get(new.get("kind", ""), ""),
        "by_step": "overlap" in new,
        "figures": [
            (title, change(key, old.get(key), new[key]))
            for key, (title, _) in FIGURES.items()
            if new.get(key) is not None
        ],
        "changes": _class_changes(old, new) if compared else [],
        "tables": [class_table(name, own) for name, own in scored if "confusion" in own],
        "meanings": {name: MEANINGS[name] for name in names} if aami else {},
    }


def outputs(scored: Sequence[tuple[str, Row]]) -> list[dict[str, Any]]:
    """For each of the model's outputs, the scores of the named engines that have any."""
    scored = [(name, own) for name, own in scored if "confusion" in own or "mean_error" in own]
    by_engine = [[(name, part) for part in own.get("outputs", [own])] for name, own in scored]
    return [
        _output(parts) | {"ends": (parts[0][0], parts[-1][0])}
        for parts in zip(*by_engine, strict=False)
    ]
