"""`leanbeat reproduce`: a paper's experiments, with its figures beside the measured ones."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import Any

from leanbeat.bench.hardware import describe_machine, working_threads
from leanbeat.console import page, paragraphs, progress
from leanbeat.papers import tables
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

    from leanbeat.papers.lab import Lab
    from leanbeat.train.device import choose_device, cpu_threads
    from leanbeat.train.fit import Execution

    choose_device(settings.device)
    paper = importlib.import_module(f"leanbeat.papers.{settings.paper.replace('-', '_')}")
    with workspace(out, guard) as work, cpu_threads(settings.threads or working_threads()):
        how = Execution(0, settings.device, settings.precision, work.state, progress=progress)
        lab = Lab(Source(settings.data, may_simulate=False), how, out / TRIALS, work)
        findings = list(paper.study(lab, paper.BUDGETS[settings.budget]))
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
