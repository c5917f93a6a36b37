"""`leanbeat sweep`: one command over folds or settings, each run in a folder of its own."""

from __future__ import annotations

import contextlib
import itertools
import json
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.base.files import write_atomically
from leanbeat.base.processes import child_environment
from leanbeat.bench.tables import grid, percent, size
from leanbeat.cli.arguments import parse
from leanbeat.console import page, paragraphs, progress
from leanbeat.ecg.datasets.physionet import digest_of
from leanbeat.pipeline import cluster
from leanbeat.pipeline.outputs.authorship import REPORT
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.pipeline.outputs.workspace import workspace
from leanbeat.settings.fitting import SweepSettings

COMMANDS = ("train", "prune", "quantize", "distill")
MAX_RUNS = 1000


def _carry_out(arguments: list[str], folder: Path, shown: bool) -> dict[str, Any]:
    """The run's report. `folder` is the working one."""
    done = subprocess.run(
        [sys.executable, "-P", "-m", "leanbeat", *arguments, "--json"],
        cwd=folder,
        env=child_environment(),
        stdout=subprocess.PIPE,
        stderr=None if shown else subprocess.PIPE,
        text=True,
        check=False,
    )
    if done.returncode:
        said = (done.stderr or "see above").strip().rpartition("\n")[2]
        kind = InputError if done.returncode == 2 else LeanbeatError
        raise kind(f"`leanbeat {' '.join(arguments)}` failed: {said}")
    return json.loads(done.stdout)


def _mark(state: Path, arguments: list[str]) -> Path:
    """The file that says that a run of this unfinished sweep has ended."""
    return state / digest_of([json.dumps(arguments)])


def _earlier(out: Path, mark: Path) -> dict[str, Any] | None:
    with contextlib.suppress(OSError, ValueError):
        if (report := json.loads((out / REPORT).read_bytes())) == json.loads(mark.read_bytes()):
            return report
    return None


def _row(settings: dict[str, str], report: dict[str, Any]) -> dict[str, Any]:
    """Of a compression, the figures are those of its last engine."""
    result = report["results"][-1] if "results" in report else report
    last = report["card"]["steps"][-1:]
    fitted = last and last[0].get("validation") and last[0]["data"] != "simulated"
    keys = ("protocol", "fold", "accuracy", "macro_f1", "per_class", "bytes")
    return {
        "settings": settings,
        "out": report["out"],
        "validation_macro_f1": last[0]["validation"][-1].get("macro_f1") if fitted else None,
        **{key: result.get(key) for key in keys},
    }


def _plan(settings: SweepSettings) -> list[tuple[dict[str, str], Path, list[str]]]:
    job, axes = settings.job[settings.job[:1] == ("--",) :], dict(settings.over)
    if not job or job[0] not in COMMANDS:
        raise InputError(f"give the command to run after `--`: one of {', '.join(COMMANDS)}")
    if "out" in axes or any(word.partition("=")[0] in ("--out", "--json") for word in job):
        raise InputError("--out and --json belong to the sweep: put them ahead of the command")
    points = list(itertools.islice(itertools.product(*axes.values()), MAX_RUNS + 1))
    if len(points) > MAX_RUNS or len(axes) < len(settings.over):
        raise InputError(f"give each option once, and values for up to {MAX_RUNS} runs in all")
    plan = []
    for point in points:
        chosen = dict(zip(axes, point, strict=True))
        out = settings.out / ",".join(f"{name}={quote(v, safe='')}" for name, v in chosen.items())
        arguments = [*job, *(f"--{name}={v}" for name, v in chosen.items()), f"--out={out}"]
        parse(arguments)
        plan.append((chosen, out, arguments))
    return plan


def run(settings: SweepSettings) -> dict[str, Any]:
    plan = _plan(settings)
    cluster.check_ray(settings.ray)
    guard = Guard.of(settings)
    guard.check_run(settings.out)
    threads = parse(plan[0][2])[0].threads
    one_each = ["--threads=1"] if settings.ray and not threads else []
    with workspace(settings.out, guard) as work:
        reports = [_earlier(out, _mark(work.state, arguments)) for _, out, arguments in plan]
        left = [index for index, report in enumerate(reports) if report is None]
        tasks = [
            partial(_carry_out, plan[i][2] + one_each, Path.cwd(), not settings.ray) for i in left
        ]
        progress("sweeping", len(plan) - len(left), len(plan))
        with cluster.pool(settings.ray if left else None, threads or 1) as pool:
            for place, report in pool.run(tasks):
                reports[left[place]] = report
                write_atomically(_mark(work.state, plan[left[place]][2]), json.dumps(report))
                progress("sweeping", len(plan) - reports.count(None), len(plan))
        ended = [(chosen, r) for (chosen, *_), r in zip(plan, reports, strict=True) if r]
        warnings = [warning for _, report in ended for warning in report["warnings"]]
        if settings.ray and "results" in ended[0][1]:
            warnings.append("The runs were timed beside each other: use `bench` for their speed.")
        summary = {"out": str(settings.out), "runs": [_row(*pair) for pair in ended]}
        summary["warnings"] = list(dict.fromkeys(warnings))
        work.write_report(summary)
    return summary


def show(report: dict[str, Any]) -> str:
    runs, keys = report["runs"], ("validation_macro_f1", "accuracy", "macro_f1")
    lines = [
        [
            ", ".join(f"{name} {value}" for name, value in run["settings"].items()),
            run["protocol"] or "-",
            size(run["bytes"]) if run["bytes"] else "-",
            *(percent(run[key]) for key in keys),
        ]
        for run in runs
    ]
    columns = [[run[key] for run in runs] for key in keys]
    for name, figure in (("mean", statistics.mean), ("standard deviation", statistics.stdev)):
        if len(runs) > 1 and runs[0]["settings"].keys() <= {"fold", "seed"}:
            lines.append(
                [name, "", "", *(percent(None if None in c else figure(c)) for c in columns)]
            )
    headers = ["", "protocol", "weights", "validation macro-F1 %", "accuracy %", "macro-F1 %"]
    notes = [
        "The last two are on test beats: choose settings by the validation column alone.",
        f"Each run has its folder in {report['out']}.",
    ]
    return page([grid(lines, headers), paragraphs(notes)], report["warnings"])
