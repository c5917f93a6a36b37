"""`leanbeat shrink`: search the methods for the best model within a budget, and ship it."""

from __future__ import annotations

import time
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from leanbeat.base.errors import InputError
from leanbeat.bench import plots
from leanbeat.bench.hardware import cores, working_threads
from leanbeat.bench.results import budget_limits
from leanbeat.bench.size import measure_size
from leanbeat.bench.tables import grid, percent, size
from leanbeat.compress.distill import LABEL_SHARE
from leanbeat.console import paragraphs
from leanbeat.deploy.artefact import FLOAT_ONNX, Artefact
from leanbeat.ecg.card import EXTERNAL
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline import cluster, engines, job, ship
from leanbeat.pipeline.opening import open_to_fit
from leanbeat.pipeline.source import Source
from leanbeat.pipeline.workspace import Workspace, check_outputs
from leanbeat.search.budget import METHODS, Budget, on_front
from leanbeat.search.designs import Material
from leanbeat.search.evaluator import Evaluator
from leanbeat.search.journal import Journal
from leanbeat.search.strategy import Candidate, Search
from leanbeat.train.device import choose_device
from leanbeat.train.fit import Execution
from leanbeat.train.resume import digest

PLOT, CLOSEST = "pareto.png", "closest"


def _check(source: Artefact, args: Namespace) -> None:
    if unknown := [method for method in args.methods if method not in METHODS]:
        raise InputError(f"unknown method {unknown[0]!r}: use some of {','.join(METHODS)}")
    if not source.described().trained:
        raise InputError(f"{source.name} is untrained, so it has no accuracy to keep: give weights")
    if args.ray and source.described().architecture == EXTERNAL:
        raise InputError(f"{source.name} cannot travel without your code: leave out --ray")
    cluster.check_ray(args.ray)
    choose_device(args.device)
    for out in (args.out, args.out / CLOSEST):
        ship.check_out(out, source)
        check_outputs(out, PLOT)


def _search(
    source: Artefact, splits: Splits, args: Namespace, work: Workspace, run: Execution, began: float
) -> Search:
    limits = (args.max_bytes, args.max_latency, args.max_f1_drop, args.max_sensitivity_drop)
    budget, teacher_logits = (
        Budget(*limits, args.engine),
        job.teacher_logits_of(source, splits, LABEL_SHARE, run),
    )
    checkpoint = source.checkpoint if source.kind == "checkpoint" else None
    parameters = measure_size(source)["parameters"]
    material = Material(source.described(), checkpoint, parameters, *splits[:2], teacher_logits)
    settings = (budget, material.card, args.methods, args.epochs, args.seed, args.time_limit)
    key = digest(settings, [torch.from_numpy(teacher_logits.validation)])
    journal = Journal(work.state / key, args.time_limit, began)
    evaluator = Evaluator(material, work.scratch / "candidate", args.engine)
    threads = [args.threads or 1] if args.threads or args.ray else {working_threads(), cores()}
    search = Search(
        source, budget, args.methods, evaluator, journal, run, sorted(threads), args.epochs
    )
    with cluster.pool(args.ray, args.threads or 1) as pool:
        search.carry_out(pool)
    return search


def _outcome(search: Search) -> tuple[Candidate, dict[str, Any]]:
    budget, before, rows = search.budget, search.before, [c.row for c in search.candidates]
    best = budget.best(rows, before)
    listed = [
        {key: value for key, value in row.items() if key not in ("float32", "classes")}
        | {"misses": [miss.text for miss in budget.misses(row, before)]}
        | {"pareto": on_front(row, rows), "chosen": row is best}
        for row in rows
    ]
    misses = [miss.text for miss in budget.misses(best, before)]
    verdict = f"Chosen: {best['name']}."
    if misses:
        verdict = (
            f"Nothing fits the budget. The closest is {best['name']}: {'; '.join(misses)}. "
            "Widen the budget, or give a longer --time-limit."
        )
    return search.candidates[rows.index(best)], {
        "fits": not misses,
        "verdict": verdict,
        "budget": asdict(budget),
        "source": before,
        "candidates": listed,
        "skipped": search.skipped,
        "search_s": search.journal.spent_s,
    }


def run(args: Namespace) -> dict[str, Any]:
    began, data = time.monotonic(), Source(args.data, may_simulate=False)
    source = open_to_fit(args, data)
    _check(source, args)
    splits = data.splits_to_fit(source.described())
    ship.check_compiler()
    with job.fitting(args, working_threads()) as (work, how):
        assert work is not None
        chosen, report = _outcome(_search(source, splits, args, work, how, began))
        # What does not fit must not take the place of an earlier run that did.
        within = Path("" if report["fits"] else CLOSEST)
        own = replace(work, staging=work.staging / within, outdated=[])
        own.staging.mkdir(exist_ok=True)
        plots.pareto(report["candidates"], budget_limits(report), own.staging / PLOT)
        graph = engines.to_onnx(source, work.scratch / FLOAT_ONNX, trimmed=True)
        shipped, model = ship.ship(
            source, graph, chosen.model, splits, own, chosen.int8, args.float16
        )
        report = {"out": str(args.out / within), **report, **shipped}
        report["warnings"] += data.warnings
        ship.write_reports(report, model, splits, own, args)
        work.outdated.extend(within / path for path in own.outdated)
    return report


def _line(row: dict[str, Any], worst: str) -> list[str]:
    marks = "*" * row["pareto"]
    fits = "chosen" if row["chosen"] and not row["misses"] else "no" if row["misses"] else "yes"
    figures = [size(row["bytes"]), f"{row['latency_us']:,.0f} us", percent(row["macro_f1"])]
    return [f"{row['name']} {marks}".strip(), row["engine"], *figures, worst, fits]


def _worst_class(row: dict[str, Any], source: dict[str, Any]) -> str:
    changes = {
        name: row["per_class"][name]["sensitivity"] - before["sensitivity"]
        for name, before in source["per_class"].items()
        if before["beats"]
    }
    name = min(changes, key=lambda name: changes[name])
    return f"{100 * changes[name]:+.1f} in {name}"


def show(report: dict[str, Any]) -> str:
    source, rows = report["source"], sorted(report["candidates"], key=lambda row: row["bytes"])
    headers = ["candidate", "engine", "weights", "latency", "macro-F1 %", "sensitivity", "fits"]
    notes = [
        f"Candidates are int8, and judged on {source['beats']:,} validation beats, where the "
        f"source has macro-F1 {percent(source['macro_f1'])}%. Sensitivity is the change, in "
        "points, of the class that does worst. A star marks the Pareto front.",
        *(f"Not fitted, {method}: {why}." for method, why in report["skipped"].items()),
        f"The search took {report['search_s']:,.0f} s. {report['verdict']}",
    ]
    table = grid([_line(row, _worst_class(row, source)) for row in rows], headers)
    return "\n\n".join([table, paragraphs(notes), ship.show(report)])
