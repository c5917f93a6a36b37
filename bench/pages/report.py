"""The page of one run or of several."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import UndefinedError

from leanbeat.base.errors import InputError
from leanbeat.bench import tables
from leanbeat.bench.pages import examples, facts, layers, scores, trade_off
from leanbeat.bench.pages.render import write_page
from leanbeat.bench.results import RunReport
from leanbeat.deploy.verify import describe
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.metrics.scores import FIGURES

if TYPE_CHECKING:
    from torch import nn

NOT_DRAWN = "No beats are drawn: that is for classifiers of (leads, samples)."
_FORMATS = {
    "size": tables.size,
    "percent": tables.percent,
    "figure": scores.figure,
    "latency": facts.latency,
    "engine_name": tables.engine_name,
    "count": "{:,}".format,
}


@dataclass(frozen=True)
class Subject:
    """A run, with what its beats are drawn from. Text in place of either says why it is absent."""

    run: RunReport
    test: Beats | str  # the beats that it was scored on
    network: nn.Module | str


def card_of(run: RunReport) -> Card | None:
    """A benchmark's results have none."""
    return Card.from_json(json.dumps(run["card"]), run["name"]) if "card" in run else None


@contextmanager
def _read_from(*runs: RunReport) -> Iterator[None]:
    """Reading a result file checks the figures that are compared, and not all that is drawn."""
    try:
        yield
    except InputError:
        raise
    except (
        ArithmeticError, AttributeError, LookupError, TypeError, UndefinedError, ValueError
    ) as error:  # fmt: skip
        names = " or ".join(run["name"] for run in runs)
        raise InputError(
            f"the results of {names} are damaged ({error!r:.120}): copy or make them again"
        ) from error


def _explained(subject: Subject, card: Card) -> dict[str, Any] | str:
    test, network = subject.test, subject.network
    if not card.plain:
        return NOT_DRAWN
    if isinstance(test, str):
        return test
    if isinstance(network, str):
        return network
    layer, beats = examples.explained_beats(test, card.input, network)
    if any(max(beat["plot"]["heat"]) for beat in beats):
        return {"layer": layer, "beats": beats}
    return "No Grad-CAM: no convolution over time has a gradient in favour of the model's labels."


def _view(subject: Subject) -> dict[str, Any]:
    run, card, rows = subject.run, card_of(subject.run), subject.run.get("results", [])
    scored = [(scores.row_name(row), row) for row in rows] or [(run["name"], run)]
    checks = run.get("verification", {})
    view = {
        "name": run["name"],
        "card": card,
        "story": facts.history(card) if card else f"Measured on {tables.machine_name(run)}",
        "warnings": ([] if run.get("fits", True) else [run["verdict"]]) + run["warnings"],
        "notes": run["notes"],
        "headlines": facts.headlines(run) if card else [],
        "rows": rows,
        "last": scored[-1][1],
        "lines": tables.figure_lines(rows),
        "method": tables.method_note(run) if rows else "",
        "simulated": run.get("data") == "simulated",
        "search": trade_off.search(run) if "candidates" in run else None,
        "outputs": scores.outputs(scored),
        "changed": run.get("changed"),
        "facts": facts.facts(run, card),
        "checks": [(name, describe(check), check["passed"]) for name, check in checks.items()],
        "command": run.get("command"),
        **layers.by_layer(run),
    }
    if card and card.trained:
        view["explained"] = _explained(subject, card)
        if view["changed"]:
            test = subject.test if card.plain else NOT_DRAWN
            view["changed_beats"] = (
                test
                if isinstance(test, str)
                else examples.changed_beats(test, card.input, run["changed"])
            )
    return view


def write_report_page(path: Path, subjects: Sequence[Subject]) -> None:
    runs, views = [subject.run for subject in subjects], []
    for subject in subjects:
        with _read_from(subject.run):
            views.append(_view(subject))
    title = runs[0]["name"] if len(runs) == 1 else f"{len(runs)} runs compared"
    with _read_from(*runs):
        keys = dict.fromkeys(key for view in views for key in scores.main_figures(view["last"]))
        compared = {"columns": {key: FIGURES[key][0] for key in keys}}
        compared["trade_off"] = trade_off.trade_off(runs)
        write_page(path, "report", title=title, runs=views, **compared, **_FORMATS)
