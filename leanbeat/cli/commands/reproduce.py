"""`leanbeat reproduce`: a paper's experiments, with its figures beside the measured ones."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.bench.hardware import describe_machine, working_threads
from leanbeat.console import page, paragraphs, progress
from leanbeat.papers import tables
from leanbeat.pipeline import cluster
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.outputs.authorship import REPORT
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.pipeline.outputs.workspace import workspace
from leanbeat.pipeline.scoring import protocol_note
from leanbeat.settings.fitting import ReproduceSettings

TRIALS = "trials"


def run(settings: ReproduceSettings) -> dict[str, Any]:
    out = settings.out or Path("runs", "papers", settings.paper, settings.budget)
    guard = Guard.of(settings)
    guard.check_run(out)
    guard.check_files(out / TRIALS, ())

    cluster.check_ray(settings.ray)

    from leanbeat.papers.findings import carry_out
    from leanbeat.papers.lab import Lab
    from leanbeat.train.device import choose_device, cpu_threads
    from leanbeat.train.fit import Execution

    choose_device(settings.device)
    paper = importlib.import_module(f"leanbeat.papers.{settings.paper.replace('-', '_')}")
    if settings.budget not in paper.BUDGETS:
        raise InputError(
            f"{settings.paper} has no budget {settings.budget}: use {' or '.join(paper.BUDGETS)}"
        )
    threads = settings.threads or (1 if settings.ray else working_threads())
    with (
        workspace(out, guard) as work,
        cpu_threads(threads),
        cluster.pool(settings.ray, threads) as pool,
    ):
        lab = Lab(
            Source(settings.data, may_simulate=False),
            Execution(0, settings.device, settings.precision, work.state, progress=progress),
            out / TRIALS,
            work,
            threads=threads,
            cluster=pool if settings.ray else None,
            only=settings.only,
        )
        findings = carry_out(lab, paper.study(lab, paper.BUDGETS[settings.budget]))
        trials = {
            name: outcome.trial.settings()
            | {"start": outcome.trial.start and outcome.trial.start.name}
            | {"folder": f"{TRIALS}/{outcome.folder.name}", "scores": outcome.scores}
            for name, outcome in lab.outcomes.items()
        }
        notes = (protocol_note(outcome.trial.card, None) for outcome in lab.outcomes.values())
        report = {
            "paper": settings.paper,
            "title": paper.TITLE,
            "budget": settings.budget,
            "out": str(out),
            "findings": findings,
            "notes": list(dict.fromkeys(notes)),
            "plots": sorted(path.name for path in work.staging.iterdir()),
            "hardware": describe_machine(),
            "trials": trials,
        }
        work.write_report(report)
    return report


def show(report: dict[str, Any]) -> str:
    title = f"{report['title']}, on the {report['budget']} budget. Scores are in percent."
    files = f"In {report['out']}: {', '.join([*report['plots'], REPORT])} and {TRIALS}/"
    return page([title, tables.text(report["findings"]), paragraphs(report["notes"]), files], [])
