"""`leanbeat quantize`: the main job without the pruning."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from deploy.artefact import resolve
from leanbeat.ship import check_compiler, check_out, ship, show
from leanbeat.source import Source
from leanbeat.workspace import workspace

__all__ = ["run", "show"]


def run(args: Namespace) -> dict[str, Any]:
    source = resolve(args.model)
    check_out(args.out, source)
    card = source.checkpoint.card
    sides = Source(args.data, may_simulate=True).sides(card)
    check_compiler()
    with workspace(args.out) as work:
        report = {"out": str(args.out), **ship(source, source.checkpoint, sides, work)}
        work.write_report(report)
    return report
