"""A kit's run.py: build the plan for this machine, verify it, time it, and write results.json."""

from __future__ import annotations

import argparse
import contextlib
import json
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from . import check, timing
from .cuda import describe_gpu
from .errors import Absent, Failure, KitError
from .execute import PlanSession
from .files import PLAN, RESULTS, Kit, write_json
from .library import TITLES, any_gpu
from .plan import make_plan, open_plan, system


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
    add("--library", choices=list(TITLES), help="to build anew with (default: tensorrt if it can)")
    add("--rebuild", action="store_true", help="even if the plan suits this machine")
    add("--seconds", type=float, default=2.0, help="of timing at each batch size (default: 2)")
    add("--json", action="store_true", help=f"print {RESULTS}")
    args = parser.parse_args(argv)
    if not 0 <= args.seconds <= 3600:
        parser.error("--seconds takes a number from 0 to 3600")
    return args


def _opened(kit: Kit, args: argparse.Namespace) -> tuple[PlanSession, dict[str, Any]]:
    gpu, why_not = any_gpu()
    if gpu and not (args.rebuild or args.library):
        with contextlib.suppress(KitError):  # a new plan mends it, or meets the same fault
            return open_plan(kit, always_verify=True)
    _say("building the plan")
    try:
        make_plan(kit, kit.folder, args.library)
    except Absent as error:
        also = f"{why_not}; and " * (why_not not in str(error))
        raise Absent(f"no engine was built or run. {also}{error}") from error
    if gpu is None:
        raise Absent(f"{kit.folder / PLAN} was built, but NOT RUN. {why_not}")
    return open_plan(kit)


def _report(kit: Kit, args: argparse.Namespace) -> dict[str, Any]:
    session, verification = _opened(kit, args)
    beats = kit.reference()[0][: timing.BATCH]
    places = np.minimum(np.arange(kit.usual[2]), check.lengths(beats)[:, None] - 1)
    beats = np.take_along_axis(beats, places[:, None], axis=2)  # all at the usual length
    [figures] = timing.measure([session], [beats], args.seconds)
    versions = {"python": platform.python_version(), "numpy": np.__version__}
    versions[session.library.name] = session.library.version
    notices = kit.notices + check.warnings(kit, verification)
    row = {"model": kit.model, "engine": "tensorrt", "notices": notices}
    return {
        "hardware": {
            "cpu": platform.processor() or platform.machine(),
            "gpu": describe_gpu(),
            "system": system(),
            "versions": versions,
        },
        "method": timing.METHOD,
        "results": [row | {"precision": kit.precision} | kit.size | figures | {"speedup": 1.0}],
        "verification": verification,
        "notes": [f"The plan {check.describe(kit, verification)}."],
        "warnings": [f"{kit.model}: {notice}" for notice in notices],
    }


def _text(kit: Kit, report: dict[str, Any]) -> str:
    [row] = report["results"]
    lines = [
        f"{kit.model}, {kit.precision}, was run on {report['hardware']['gpu']['name']}.",
        *report["notes"],
        *(
            f"{title} the copies: {row[f'latency{ending}_us']:,.0f} us a call, and "
            f"{row[f'beats_per_s{ending}']:,.0f} beats/s in batches."
            for title, ending in (("With", ""), ("Without", "_no_copy"))
        ),
        f"Wrote {kit.folder / RESULTS}.",
        *report["warnings"],
    ]
    return "\n".join(lines)


def main(folder: Path, argv: Sequence[str] | None = None) -> int:
    """0 if the plan was timed, 1 if its build or check failed, 2 if it could not be tried."""
    args = _arguments(argv)
    try:
        kit = Kit(folder)
        report = _report(kit, args)
        write_json(folder / RESULTS, report)
    except (KitError, OSError) as error:
        _say(f"error: {' '.join(str(error).split())}")
        return 1 if isinstance(error, Failure) else 2
    except KeyboardInterrupt:
        return 130
    _say(json.dumps(report, indent=1) if args.json else _text(kit, report), sys.stdout)
    return 0
