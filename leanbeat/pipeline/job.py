"""The frame of every command that fits or compresses a model, alone or under torchrun."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from leanbeat.bench.hardware import working_threads
from leanbeat.compress.settings import Int8
from leanbeat.console import progress
from leanbeat.deploy.artefact import FLOAT_ONNX, Artefact
from leanbeat.deploy.runner import run_all
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline import engines
from leanbeat.pipeline.ship import check_compiler, check_out, ship, write_reports
from leanbeat.pipeline.source import Source
from leanbeat.pipeline.workspace import Workspace, workspace

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint
    from leanbeat.train.fit import Execution, TeacherLogits


@contextmanager
def fitting(args: Namespace, threads: int | None) -> Iterator[tuple[Workspace | None, Execution]]:
    """Only the first of torchrun's processes gets a workspace."""
    from leanbeat.train.device import cpu_threads
    from leanbeat.train.distributed import join
    from leanbeat.train.fit import Execution

    processes, how = join(), (args.seed, args.device, args.precision)
    with cpu_threads(args.threads or threads):
        if processes.rank:
            yield None, Execution(*how, processes=processes)
            return
        with workspace(args.out) as work:
            yield work, Execution(*how, work.state, progress=progress, processes=processes)


def teacher_logits_of(
    teacher: Artefact, splits: Splits, label_share: float, run: Execution
) -> TeacherLogits:
    from leanbeat.train.fit import as_teacher_logits, ask

    if teacher.kind == "checkpoint":
        return ask(teacher.checkpoint, splits.train, splits.validation, label_share, run)
    runner = teacher.runner(working_threads())
    first, second = (run_all(runner, b.windows, "asking teacher", run.progress) for b in splits[:2])
    return as_teacher_logits(
        teacher.described(), first, second, 0 if splits.train.simulated else label_share
    )


def compress(
    args: Namespace,
    source: Artefact,
    data: Source,
    step: Callable[[Splits, Execution], Checkpoint | None],
) -> dict[str, Any] | None:
    """Run `step` and ship its result, or the source itself if it gives none. Gives the report."""
    from leanbeat.train.device import choose_device

    check_out(args.out, source)
    choose_device(args.device)
    int8 = Int8.keeping(getattr(args, "keep_float", ()))
    splits = (data.splits if args.epochs == 0 else data.splits_to_fit)(source.described())
    check_compiler()
    with fitting(args, working_threads()) as (work, run):
        if work is not None:
            # Trimmed, so that what is credited to pruning is only what pruning did.
            before = engines.to_onnx(source, work.scratch / FLOAT_ONNX, trimmed=True)
            engines.check_names(before, int8)
        result = step(splits, run)
        if work is None:
            return None
        report, model = ship(source, before, result, splits, work, int8, args.float16)
        report = {"out": str(args.out), **report, "warnings": report["warnings"] + data.warnings}
        write_reports(report, model, splits, work, args)
    return report
