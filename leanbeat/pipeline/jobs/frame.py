"""The frame of every command that fits or compresses a model, alone or under torchrun."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from leanbeat.bench.hardware import working_threads
from leanbeat.compress.settings import Int8
from leanbeat.console import progress
from leanbeat.deploy.artefact import CHECKPOINT, FLOAT_ONNX, HALF_ONNX, Artefact
from leanbeat.deploy.runner import run_all
from leanbeat.ecg.datasets.own import file_beats
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline import engines
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.pipeline.outputs.workspace import Workspace, workspace
from leanbeat.pipeline.ship import check_out, ship, write_reports
from leanbeat.settings.shared import CompressSettings, FitSettings

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint
    from leanbeat.train.fit import Execution, OwnTraining, TeacherLogits


def _own_training(settings: FitSettings) -> OwnTraining:
    from leanbeat.train.fit import OwnTraining

    own, again = (
        OwnTraining(settings.learning_rate, settings.loss, settings.metric),
        settings.data_again,
    )
    if again is None or settings.command == "shrink":  # whose teacher is asked once, in advance
        return own
    return replace(own, draw_again=lambda card: file_beats(again(), card))


@contextmanager
def fitting(
    settings: FitSettings, guard: Guard, threads: int | None
) -> Iterator[tuple[Workspace | None, Execution]]:
    """Only the first of torchrun's processes gets a workspace."""
    from leanbeat.train.device import cpu_threads
    from leanbeat.train.distributed import join
    from leanbeat.train.fit import Execution

    processes, how = join(), (settings.seed, settings.device, settings.precision)
    own = _own_training(settings)
    with cpu_threads(settings.threads or threads):
        if processes.rank:
            yield None, Execution(*how, processes=processes, own=own)
            return
        with workspace(settings.out, guard) as work:
            yield work, Execution(*how, work.state, progress=progress, processes=processes, own=own)


def teacher_logits_of(
    teacher: Artefact, splits: Splits, label_share: float, run: Execution
) -> TeacherLogits:
    from leanbeat.train.fit import as_teacher_logits, ask

    if teacher.kind == "checkpoint":
        return ask(teacher.checkpoint, splits.train, splits.validation, label_share, run)
    runner = teacher.runner(working_threads())
    first, second = (run_all(runner, b.windows, "asking teacher", run.progress) for b in splits[:2])
    return as_teacher_logits(
        teacher.described(), first, second, label_share if splits.train.labelled else 0
    )


def compress(
    settings: CompressSettings,
    source: Artefact,
    data: Source,
    step: Callable[[Splits, Execution], Checkpoint] | None,
    keep_float: tuple[str, ...] = (),
) -> dict[str, Any] | None:
    """Run `step` and ship its result, or with no step the source itself. Gives the report."""
    from leanbeat.train.device import choose_device

    guard = Guard.of(settings, source)
    others = [HALF_ONNX] if settings.float16 else []
    if step or source.kind == "checkpoint":
        others.insert(0, CHECKPOINT)
    check_out(settings.out, source, guard, *others)
    choose_device(settings.device)
    int8 = Int8.keeping(keep_float)
    splits = (data.splits if settings.epochs == 0 else data.splits_to_fit)(source.described())
    engines.check_compiler()
    with fitting(settings, guard, working_threads()) as (work, run):
        if work is not None:
            # Trimmed, so that what is credited to pruning is only what pruning did.
            before = engines.to_onnx(source, work.scratch / FLOAT_ONNX, trimmed=True)
            engines.check_names(before, int8)
        result = step(splits, run) if step else None
        if work is None:
            return None
        report, model = ship(
            source, before, result, splits, work, int8, settings.float16, metric=settings.metric
        )
        report = {
            "out": str(settings.out),
            **report,
            "warnings": report["warnings"] + data.warnings,
        }
        write_reports(report, model, splits, work, settings)
    return report
