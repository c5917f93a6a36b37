"""What follows every compression: stage its files, verify, time and score them, and report."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from leanbeat.base.errors import InputError
from leanbeat.bench.compare import Candidate, Method, compare, unsteady_notes
from leanbeat.bench.pages.report import NOT_DRAWN, Subject, write_report_page
from leanbeat.bench.results import run_name
from leanbeat.compress.settings import Int8
from leanbeat.console import progress
from leanbeat.deploy.artefact import (
    BUNDLE,
    FLOAT_ONNX,
    INT8_ONNX,
    Artefact,
)
from leanbeat.deploy.runner import BATCH
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline import engines
from leanbeat.pipeline.outputs.authorship import REPORT
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.pipeline.outputs.workspace import Workspace
from leanbeat.pipeline.scoring import output_notes

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint

from leanbeat.pipeline.ship import layers, scores, staging
from leanbeat.settings.shared import CompressSettings

PAGE = "report.html"
TIMING_S = 1.0  # for each column


def check_out(out: Path, source: Artefact, guard: Guard, *others: str) -> None:
    """Ahead of any long work. `others` are the files that only some runs write."""
    if source.precision != "fp32":
        raise InputError(f"{source.name} is {source.precision} already: give the float32 model")
    guard.check_run(out, *others, FLOAT_ONNX, INT8_ONNX, PAGE)
    guard.check_bundle(out / BUNDLE)


def _on_pytorch(label: str, model: Artefact) -> Candidate:
    """PyTorch scores the float32 columns, because on batches it is quicker than ONNX Runtime."""
    return Candidate(label, model, "pytorch" if model.kind == "checkpoint" else "onnxruntime")


def ship(
    source: Artefact,
    before: Artefact,
    result: Checkpoint | None,
    splits: Splits,
    work: Workspace,
    int8: Int8,
    float16: bool,
    metric: scores.Metric | None = None,
    kernels: str | None = None,
) -> tuple[dict[str, Any], Artefact]:
    """Gives the report, whose figures all come from the staged files, and the model behind them."""
    staged = staging.stage(source, before, result, splits.train, work, int8, float16, kernels)
    card, windows = (
        staged.model.described(),
        splits.validation.spread(engines.VERIFIED_BEATS).windows,
    )
    checks = staging.verify(staged, windows)
    candidates = [Candidate("before", before, "onnxruntime")]
    for engine in staged.engines:
        candidates.append(
            Candidate("after", engine, "native" if engine.kind == "native" else "onnxruntime")
        )
    method = Method(seconds=TIMING_S, throughput_and_memory=False, layers="layer_times")
    left = layers.left_alone(staged.int8.described(), source.described())
    report = {
        **compare(candidates, [windows[:BATCH]] * len(candidates), method, progress),
        "data": splits.test.source,
        "card": card.to_dict(),
        "verification": checks,
        "files": sorted(path.name for path in work.staging.iterdir()),
        **left,
        "notes": output_notes(card) + layers.left_notes(left),
        "warnings": staged.int8.described().notices,
        "collapsed": [],
    }
    if staged.refusal:
        report["notes"].append(staged.refusal.note("this model"))
    if card.trained:
        first = _on_pytorch("before", source)
        second = _on_pytorch("after", staged.model) if result else first
        scores.add_scores(report, [first, second, *candidates[2:]], splits, metric)
    report["warnings"] += staging.unverified(checks, staged.model)
    if card.settings.get("dead_taps"):
        report["notes"].append(layers.dead_taps_note(source, staged.model))
    report["notes"] += unsteady_notes(report["results"])
    return report | layers.by_layer(before, staged.engines[0], report["results"][-1]), staged.model


def write_reports(
    report: dict[str, Any],
    model: Artefact,
    splits: Splits,
    work: Workspace,
    settings: CompressSettings,
) -> None:
    """Stage the report as JSON and as a page, with the command added to it."""
    report["command"] = settings.command_line()
    work.write_report(report)
    absent = "No Grad-CAM: it needs a checkpoint, and the source is an ONNX file."
    network = model.checkpoint.network if model.kind == "checkpoint" else absent
    drawn = scores.scored_beats(splits) if model.described().plain else NOT_DRAWN
    if not splits.test.has_labels:
        drawn = "No beats are drawn: the data has no labels."
    named = report | {"name": run_name(Path(report["out"], REPORT))}
    write_report_page(work.staging / PAGE, [Subject(named, drawn, network)])
