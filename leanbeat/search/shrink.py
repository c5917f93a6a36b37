"""`leanbeat shrink`: search the methods for the best model within a budget, and ship it."""

from __future__ import annotations

import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from leanbeat.base.errors import InputError
from leanbeat.bench import plots
from leanbeat.bench.hardware import cores, working_threads
from leanbeat.bench.results import budget_limits
from leanbeat.bench.size import measure_size
from leanbeat.compress.distill import LABEL_SHARE
from leanbeat.deploy.artefact import BUNDLE, CHECKPOINT, FLOAT_ONNX, HALF_ONNX, Artefact
from leanbeat.deploy.native.targets.machine import missing_emulator
from leanbeat.deploy.native.targets.table import MICROCONTROLLERS, TARGETS
from leanbeat.ecg.card import EXTERNAL
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline import cluster, cross_builds, engines, ship
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.jobs import frame
from leanbeat.pipeline.opening import open_to_fit
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.pipeline.outputs.workspace import Workspace
from leanbeat.search.budget import Budget, on_front
from leanbeat.search.designs import Material
from leanbeat.search.evaluator import Evaluator
from leanbeat.search.journal import Journal
from leanbeat.search.strategy import Candidate, Search
from leanbeat.settings.fitting import METHODS, ShrinkSettings
from leanbeat.train.device import choose_device
from leanbeat.train.fit import Execution
from leanbeat.train.resume import digest

PLOT, CLOSEST = "pareto.png", "closest"


def _check_target(settings: ShrinkSettings) -> None:
    if settings.target is None:
        if settings.max_flash or settings.max_ram or settings.max_instructions:
            raise InputError(
                "--max-flash, --max-ram and --max-instructions are of a microcontroller: "
                f"give --target {' or '.join(MICROCONTROLLERS)}"
            )
    elif settings.max_latency:
        raise InputError("--max-latency is of this computer: with --target, use --max-instructions")
    elif settings.engine == "onnxruntime":
        raise InputError("--target is for the native engine: leave out --engine")
    elif settings.max_instructions and (missing := missing_emulator(TARGETS[settings.target])):
        raise InputError(missing)


def _budget(settings: ShrinkSettings) -> Budget:
    return Budget(
        max_bytes=settings.max_bytes,
        max_latency_us=settings.max_latency,
        max_f1_drop=settings.max_f1_drop,
        max_sensitivity_drop=settings.max_sensitivity_drop,
        engine="native" if settings.target else settings.engine,
        target=settings.target,
        max_flash_bytes=settings.max_flash,
        max_ram_bytes=settings.max_ram,
        max_instructions=settings.max_instructions,
    )


def _check(source: Artefact, settings: ShrinkSettings, guard: Guard) -> None:
    if unknown := [method for method in settings.methods if method not in METHODS]:
        raise InputError(f"unknown method {unknown[0]!r}: use some of {','.join(METHODS)}")
    if not source.described().trained:
        raise InputError(f"{source.name} is untrained, so it has no accuracy to keep: give weights")
    if settings.ray and source.described().architecture == EXTERNAL:
        raise InputError(f"{source.name} cannot travel without your code: leave out --ray")
    cluster.check_ray(settings.ray)
    choose_device(settings.device)
    for out in (settings.out, settings.out / CLOSEST):
        ship.check_out(
            out, source, guard, CHECKPOINT, PLOT, *([HALF_ONNX] if settings.float16 else [])
        )


def _search(
    source: Artefact,
    splits: Splits,
    settings: ShrinkSettings,
    work: Workspace,
    run: Execution,
    began: float,
) -> Search:
    budget = _budget(settings)
    teacher_logits = frame.teacher_logits_of(source, splits, LABEL_SHARE, run)
    checkpoint = source.trainable if source.can_be_trained else None
    parameters = measure_size(source)["parameters"]
    material = Material(source.described(), checkpoint, parameters, *splits[:2], teacher_logits)
    decisive = (
        budget,
        material.card,
        settings.methods,
        settings.epochs,
        settings.seed,
        settings.time_limit,
    )
    key = digest(decisive, [torch.from_numpy(teacher_logits.validation)])
    journal = Journal(work.state / key, settings.time_limit, began)
    evaluator = Evaluator(material, work.scratch / "candidate", budget.engine, budget.target)
    threads = (
        [settings.threads or 1]
        if settings.threads or settings.ray
        else {working_threads(), cores()}
    )
    search = Search(
        source, budget, settings.methods, evaluator, journal, run, sorted(threads), settings.epochs
    )
    with cluster.pool(settings.ray, settings.threads or 1) as pool:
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


def run(settings: ShrinkSettings) -> dict[str, Any]:
    _check_target(settings)
    began, data = time.monotonic(), Source.of(settings, may_simulate=False)
    source = open_to_fit(settings, data)
    guard = Guard.of(settings, source)
    _check(source, settings, guard)
    splits = data.splits_to_fit(source.described())
    engines.check_compiler()
    with frame.fitting(settings, guard, working_threads()) as (work, how):
        assert work is not None
        search = _search(source, splits, settings, work, how, began)
        chosen, report = _outcome(search)
        # What does not fit must not take the place of an earlier run that did.
        within = Path("" if report["fits"] else CLOSEST)
        own = replace(work, staging=work.staging / within, outdated=[])
        own.staging.mkdir(exist_ok=True)
        plots.pareto(report["candidates"], budget_limits(report), own.staging / PLOT)
        graph = engines.to_onnx(source, work.scratch / FLOAT_ONNX, trimmed=True)
        shipped, model = ship.ship(
            source,
            graph,
            chosen.model,
            splits,
            own,
            chosen.int8,
            settings.float16,
            settings.metric,
            search.evaluator.kernels,
        )
        if settings.target and chosen.row["engine"] == "native":
            bundle = Artefact(BUNDLE, "native", own.staging / BUNDLE)
            windows = splits.validation.spread(engines.VERIFIED_BEATS).windows
            report["target"] = cross_builds.add_target(bundle, settings.target, windows, data)
        report = {"out": str(settings.out / within), **report, **shipped}
        report["warnings"] += data.warnings
        ship.write_reports(report, model, splits, own, settings)
        work.outdated.extend(within / path for path in own.outdated)
    return report
