"""A kit's run.py: build the plan for this machine, verify it, time it, and write results.json.

In a folder that has a kit for each precision, it does so for all of them, side by side.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import check, layers, machine, timing
from .build import TURING, turing_limit
from .cuda import describe_gpu
from .errors import Absent, Failure, KitError
from .execute import PlanSession
from .files import KIT, PLAN, PRECISIONS, RESULTS, Kit, write_json
from .library import any_gpu, find_builder
from .machine import RTX, TITLES
from .plan import make_plan, open_plan


class _Opened(NamedTuple):
    kit: Kit
    session: PlanSession
    record: dict[str, Any]


def _say(text: str, stream: Any = None) -> None:
    """Names come from files, and must not steer the terminal."""
    shown = "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
    (stream or sys.stderr).write(f"{shown}\n")


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description="Build this kit's TensorRT plan for this machine, verify it and time it.",
        epilog=f"`leanbeat bench {RESULTS} ...` compares the results of several machines.",
    )
    add = parser.add_argument
    add("--check", action="store_true", help="only say what is installed, and what should be")
    add("--library", choices=list(TITLES), help="to build anew with (default: tensorrt if it can)")
    add("--rebuild", action="store_true", help="even if the plan suits this machine")
    add("--seconds", type=float, default=2.0, help="of timing at each batch size (default: 2)")
    add("--json", action="store_true", help=f"print {RESULTS}")
    args = parser.parse_args(argv)
    if not 0 <= args.seconds <= 3600:
        parser.error("--seconds takes a number from 0 to 3600")
    return args


def _kits(folder: Path) -> list[Kit]:
    inner = [folder / name for name in PRECISIONS if (folder / name / KIT).is_file()]
    return [Kit(own) for own in ([folder] if (folder / KIT).exists() or not inner else inner)]


def _check(kits: list[Kit], name: str | None) -> int:
    here, (gpu, why_not) = machine.this_machine(), any_gpu()
    lines = [
        f"Python {platform.python_version()} and NumPy {np.__version__}, on {machine.system()}.",
        f"This machine has {here.platform}.",
        "From pip: " + (", ".join(map(" ".join, here.packages.items())) or "nothing of NVIDIA's"),
    ]
    problems = [] if gpu else [why_not]
    if gpu:
        lines.append(
            f"The GPU is {gpu['name']}, of compute capability {gpu['compute_capability']}."
        )
    try:
        # With a driver but no working bindings, it is still TensorRT that will be wanted.
        builder = find_builder(gpu or ({} if here.cuda else None), name)
        lines.append(f"Plans are built with {builder.title}.")
        if gpu and builder.name == RTX and gpu["compute_capability"] == TURING:
            problems += filter(None, map(turing_limit, kits))
    except Absent as reason:
        problems.append(str(reason))
    verdicts = [f"To mend: {problem}." for problem in dict.fromkeys(problems)] or ["It all fits."]
    _say("\n".join(lines + verdicts), sys.stdout)
    return 2 if problems else 0


def _opened(kit: Kit, args: argparse.Namespace) -> _Opened:
    gpu, why_not = any_gpu()
    if gpu and not (args.rebuild or args.library):
        with contextlib.suppress(KitError):  # a new plan mends it, or meets the same fault
            return _Opened(kit, *open_plan(kit, always_verify=True))
    _say(f"building the {kit.precision} plan")
    try:
        make_plan(kit, kit.folder, args.library)
    except Absent as error:
        also = "" if why_not in str(error) else f"{why_not}; and "
        raise Absent(f"no engine was built or run. {also}{error}") from error
    if gpu is None:
        raise Absent(f"{kit.folder / PLAN} was built, but NOT RUN. {why_not}")
    return _Opened(kit, *open_plan(kit))


def _usual_beats(kit: Kit) -> np.ndarray:
    beats = kit.reference()[0][: timing.BATCH]
    places = np.minimum(np.arange(kit.usual[2]), check.lengths(beats)[:, None] - 1)
    return np.take_along_axis(beats, places[:, None], axis=2)


def _report(opened: list[_Opened], seconds: float) -> dict[str, Any]:
    sessions = [own.session for own in opened]
    measured = timing.measure(sessions, [_usual_beats(own.kit) for own in opened], seconds)
    versions = {"python": platform.python_version(), "numpy": np.__version__}
    rows, notes = [], []
    for (kit, session, record), figures in zip(opened, measured):
        versions[session.library.name], verification = (
            session.library.version,
            record["verification"],
        )
        rows.append(
            {
                "model": kit.model,
                "engine": "tensorrt",
                "notices": kit.notices + check.warnings(kit, verification),
                "precision": kit.precision,
                **kit.size,
                **figures,
                "speedup": measured[0]["latency_us"] / figures["latency_us"],
                "verification": verification,
                "layer_precisions": layers.counts(record),
            }
        )
        verdict = f"The {kit.precision} plan {check.describe(kit, verification)}."
        notes.append(f"{verdict} {layers.describe(record)}")
    return {
        "hardware": {
            "cpu": platform.processor() or platform.machine(),
            "gpu": describe_gpu(),
            "system": machine.system(),
            "versions": versions,
        },
        "method": timing.METHOD,
        "results": rows,
        "verification": opened[0].record["verification"],
        "notes": notes,
        "warnings": [f"{row['model']}: {notice}" for row in rows for notice in row["notices"]],
    }


def _text(folder: Path, report: dict[str, Any]) -> str:
    lines = []
    for row, note in zip(report["results"], report["notes"]):
        gpu = report["hardware"]["gpu"]["name"]
        lines += [f"{row['model']}, {row['precision']}, was run on {gpu}.", note]
        lines += (
            f"{title} the copies: {row[f'latency{ending}_us']:,.0f} us a call, and "
            f"{row[f'beats_per_s{ending}']:,.0f} beats/s in batches."
            for title, ending in (("With", ""), ("Without", "_no_copy"))
        )
    return "\n".join([*lines, f"Wrote {folder / RESULTS}.", *dict.fromkeys(report["warnings"])])


def _failed(error: Exception) -> int:
    _say(f"error: {' '.join(str(error).split())}")
    return 1 if isinstance(error, Failure) else 2


def _run(folder: Path, args: argparse.Namespace) -> int:
    """A precision that fails does not stop the others."""
    kits, opened, errors = _kits(folder), [], {}
    if args.check:
        return _check(kits, args.library)
    for kit in kits:
        try:
            opened.append(_opened(kit, args))
        except KitError as error:
            errors[kit.precision] = error
    if opened:
        report = _report(opened, args.seconds)
        report["notes"] += [f"Not measured in {key}: {error}." for key, error in errors.items()]
        write_json(folder / RESULTS, report)
        _say(json.dumps(report, indent=1) if args.json else _text(folder, report), sys.stdout)
    distinct = {str(error): error for error in errors.values()}
    return max(map(_failed, distinct.values()), default=0)


def main(folder: Path, argv: Sequence[str] | None = None) -> int:
    """0 if every plan was timed, 1 if a build or a check failed, 2 if it could not be tried."""
    args = _arguments(argv)
    try:
        return _run(folder, args)
    except (KitError, OSError) as error:
        return _failed(error)
    except KeyboardInterrupt:
        return 130
