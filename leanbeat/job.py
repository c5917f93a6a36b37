"""The frame of every command that fits or compresses a model, alone or under torchrun."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from bench.hardware import working_threads
from compress.settings import Int8
from deploy.artefact import FLOAT_ONNX, Artefact
from deploy.runner import run_all
from ecg.splits import Sides
from leanbeat import engines
from leanbeat.console import progress
from leanbeat.ship import check_compiler, check_out, ship, write_reports
from leanbeat.source import Source
from leanbeat.workspace import Workspace, workspace

if TYPE_CHECKING:
    from train.checkpoint import Checkpoint
    from train.fit import Lesson, Run


@contextmanager
def fitting(args: Namespace, threads: int | None) -> Iterator[tuple[Workspace | None, Run]]:
    """Only the first of torchrun's processes gets a workspace."""
    from train.device import cpu_threads
    from train.fit import Run
    from train.team import join

    team, how = join(), (args.seed, args.device, args.precision)
    with cpu_threads(args.threads or threads):
        if team.rank:
            yield None, Run(*how, team=team)
            return
        with workspace(args.out) as work:
            yield work, Run(*how, work.state, progress=progress, team=team)


def lesson_of(teacher: Artefact, sides: Sides, label_share: float, run: Run) -> Lesson:
    from train.fit import ask, lesson

    if teacher.kind == "checkpoint":
        return ask(teacher.checkpoint, sides.train, sides.validation, label_share, run)
    runner = teacher.runner(working_threads())
    first, second = (run_all(runner, b.windows, "asking teacher", run.progress) for b in sides[:2])
    return lesson(teacher.described(), first, second, 0 if sides.train.simulated else label_share)


def compress(
    args: Namespace, source: Artefact, data: Source, step: Callable[[Sides, Run], Checkpoint | None]
) -> dict[str, Any] | None:
    """Run `step` and ship its result, or the source itself if it gives none. Gives the report."""
    from train.device import choose_device

    check_out(args.out, source)
    choose_device(args.device)
    int8 = Int8.keeping(getattr(args, "keep_float", ()))
    sides = (data.sides if args.epochs == 0 else data.sides_to_fit)(source.described())
    check_compiler()
    with fitting(args, working_threads()) as (work, run):
        if work is not None:
            # Trimmed, so that what is credited to pruning is only what pruning did.
            before = engines.to_onnx(source, work.scratch / FLOAT_ONNX, trimmed=True)
            engines.check_names(before, int8)
        result = step(sides, run)
        if work is None:
            return None
        report, model = ship(source, before, result, sides, work, int8, args.float16)
        report = {"out": str(args.out), **report, "warnings": report["warnings"] + data.warnings}
        write_reports(report, model, sides, work, args)
    return report
