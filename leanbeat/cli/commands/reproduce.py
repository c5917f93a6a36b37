"""`leanbeat reproduce`: a paper's experiments, with its figures beside the measured ones."""

from __future__ import annotations

import importlib
from argparse import Namespace
from pathlib import Path
from typing import Any

from leanbeat.bench.hardware import describe_machine, working_threads
from leanbeat.console import page, paragraphs, progress
from leanbeat.papers import tables
from leanbeat.pipeline.scoring import protocol_note
from leanbeat.pipeline.source import Source
from leanbeat.pipeline.workspace import REPORT, check_outputs, workspace

TRIALS = "trials"


def run(args: Namespace) -> dict[str, Any]:
    out = args.out or Path("runs", "papers", args.paper, args.budget)
    check_outputs(out)
    check_outputs(out / TRIALS)

    from leanbeat.papers.lab import Lab
    from leanbeat.train.device import choose_device, cpu_threads
    from leanbeat.train.fit import Execution

    choose_device(args.device)
    paper = importlib.import_module(f"leanbeat.papers.{args.paper.replace('-', '_')}")
    with workspace(out) as work, cpu_threads(args.threads or working_threads()):
        how = Execution(0, args.device, args.precision, work.state, progress=progress)
        lab = Lab(Source(args.data, may_simulate=False), how, out / TRIALS, work)
        findings = list(paper.study(lab, paper.BUDGETS[args.budget]))
        trials = {
            name: outcome.trial.settings()
            | {"start": outcome.trial.start and outcome.trial.start.name}
            | {"folder": f"{TRIALS}/{outcome.folder.name}", "scores": outcome.scores}
            for name, outcome in lab.outcomes.items()
        }
        notes = (protocol_note(outcome.trial.card, None) for outcome in lab.outcomes.values())
        report = {
            "paper": args.paper,
            "title": paper.TITLE,
            "budget": args.budget,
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
