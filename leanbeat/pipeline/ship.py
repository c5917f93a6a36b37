"""What follows every compression: quantise, export, verify, and measure before against after."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.bench import weights
from leanbeat.bench.changes import changes
from leanbeat.bench.compare import Candidate, Method, compare
from leanbeat.bench.pages.report import Subject, write_report_page
from leanbeat.bench.profile import layer_times
from leanbeat.bench.results import run_name
from leanbeat.bench.size import measure_size
from leanbeat.bench.tables import Row, comparison
from leanbeat.cli.command_line import command_line
from leanbeat.compress.settings import Int8
from leanbeat.console import page, progress
from leanbeat.deploy.artefact import BUNDLE, CHECKPOINT, FLOAT_ONNX, HALF_ONNX, INT8_ONNX, Artefact
from leanbeat.deploy.native.bundle import bundle_files
from leanbeat.deploy.native.lower import Uncompilable
from leanbeat.deploy.runner import BATCH
from leanbeat.deploy.runners.native import best_kernels
from leanbeat.deploy.verify import describe
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.metrics.scores import agreement, collapses, decide, score
from leanbeat.ecg.splits import Splits
from leanbeat.ecg.windows.ragged import at_length
from leanbeat.pipeline import cross_builds, engines
from leanbeat.pipeline.scoring import collapse_warning, protocol_note, scores_on
from leanbeat.pipeline.workspace import (
    REPORT,
    Workspace,
    check_bundle_folder,
    check_not_source,
    check_outputs,
)

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint

PAGE = "report.html"
SIMULATED_TEST_BEATS = 4000
TIMING_S = 1.0  # for each column


def check_out(out: Path, source: Artefact) -> None:
    if source.precision != "fp32":
        raise InputError(f"{source.name} is {source.precision} already: give the float32 model")
    files = (CHECKPOINT, FLOAT_ONNX, HALF_ONNX, INT8_ONNX)
    check_outputs(out, *files, PAGE)
    check_bundle_folder(out / BUNDLE)
    for name in files:
        check_not_source(out / name, source)


def check_compiler() -> None:
    progress("building the native kernels", 0, 1)
    best_kernels()
    progress("building the native kernels", 1, 1)


def _stage_source(source: Artefact, result: Checkpoint | None, work: Workspace) -> Artefact:
    """What the engines are made from, as it is read back."""
    if result is None and source.kind == "onnx":
        work.outdated.append(Path(CHECKPOINT))
        return source
    from leanbeat.train.checkpoint import load_checkpoint, save_checkpoint

    result, path = result or source.checkpoint, work.staging / CHECKPOINT
    save_checkpoint(result, path)
    return Artefact(CHECKPOINT, "checkpoint", path, load_checkpoint(path, result.network))


def ship(
    source: Artefact,
    before: Artefact,
    result: Checkpoint | None,
    splits: Splits,
    work: Workspace,
    int8: Int8,
    float16: bool,
) -> tuple[dict[str, Any], Artefact]:
    """Stage a run's artefacts. Gives its report, and the model that the engines were made from.

    All figures come from the staged files.
    `before` is the source's ONNX file. With no `result`, the source is shipped as it is.
    """
    saved = _stage_source(source, result, work)
    float_onnx = engines.to_onnx(
        saved if result else before, work.staging / FLOAT_ONNX, trimmed=True
    )
    int8_onnx = engines.to_int8(float_onnx, work.staging / INT8_ONNX, splits.train, int8)
    halves = [engines.to_float16(float_onnx, work.staging / HALF_ONNX)] if float16 else []
    work.outdated.append(Path(HALF_ONNX))
    made, card = [float_onnx, *halves, int8_onnx], saved.described()
    left = _left_alone(int8_onnx.described(), source.described())
    notes = _left_notes(left)
    try:
        made.append(engines.to_native(int8_onnx, work.staging / BUNDLE))
    except Uncompilable as refusal:
        notes.append(refusal.note("this model"))
        work.outdated.extend(Path(BUNDLE, name) for name in bundle_files())
    work.outdated[:0] = (BUNDLE / path for path in cross_builds.built_files())

    windows = splits.validation.spread(engines.VERIFIED_BEATS).windows
    checks = dict(zip((a.name for a in made), engines.verify(saved, made, windows), strict=True))
    if not checks[FLOAT_ONNX]["passed"]:
        raise LeanbeatError(
            f"{FLOAT_ONNX} only {describe(checks[FLOAT_ONNX])}, so nothing was written: "
            "install the versions in constraints.txt and run it again"
        )

    candidates = [Candidate("before", before, "onnxruntime")]
    candidates += [
        Candidate("after", a, "native" if a.kind == "native" else "onnxruntime") for a in made
    ]
    method = Method(seconds=TIMING_S, throughput_and_memory=False)
    report = compare(candidates, [windows[:BATCH]] * len(candidates), method, progress)
    report |= {"data": splits.test.source, "card": card.to_dict(), "verification": checks}
    report |= {"files": sorted(path.name for path in work.staging.iterdir()), **left}
    report |= {"notes": notes, "warnings": int8_onnx.described().notices, "collapsed": []}
    if card.trained:
        # PyTorch scores the float32 columns, because on batches it is quicker than ONNX Runtime.
        first, second = (
            Candidate(label, own, "pytorch" if own.kind == "checkpoint" else "onnxruntime")
            for label, own in (("before", source), ("after", saved))
        )
        _add_scores(report, [first, second if result else first, *candidates[2:]], splits)
    report["warnings"] += [
        f"NOT VERIFIED: {name} only {describe(check)}. Use {FLOAT_ONNX}"
        + ", or export it to native" * (BUNDLE in checks)
        + "; or run `quantize` with --keep-float auto or --qat."
        for name, check in checks.items()
        if not check["passed"]
    ]
    if card.settings.get("dead_taps"):
        report["notes"].append(_dead_taps_note(source, saved))
    report |= _by_layer(before, float_onnx, made[-1], at_length(windows, card.input.shape[1]))
    return report, saved


def write_reports(
    report: dict[str, Any], model: Artefact, splits: Splits, work: Workspace, args: Namespace
) -> None:
    """Stage the report as JSON and as a page, with the command added to it."""
    report["command"] = command_line(args)
    work.write_report(report)
    absent = "No Grad-CAM: it needs a checkpoint, and the source is an ONNX file."
    network = model.checkpoint.network if model.kind == "checkpoint" else absent
    named = report | {"name": run_name(Path(report["out"], REPORT))}
    write_report_page(work.staging / PAGE, [Subject(named, _scored_beats(splits), network)])


def _by_layer(
    before: Artefact, after: Artefact, last: Artefact, windows: np.ndarray
) -> dict[str, Any]:
    old, new = weights.layer_weights(before), weights.layer_weights(after)
    histograms = {"before": weights.histogram(old), "after": weights.histogram(new)}
    found: dict[str, Any] = {"histograms": histograms, "sparsity": weights.sparsity(new)}
    if last.kind == "native":
        names = weights.layer_names(after.graph)
        found["layer_times"] = layer_times(last, windows, TIMING_S / 10, names)
    return found


def _left_alone(card: Card, source: Card) -> dict[str, dict[str, str]]:
    """The layers that this run's steps did not compress, with the reasons."""
    found: dict[str, dict[str, str]] = {"left_dense": {}, "left_float": {}}
    for step in card.steps:
        if step not in source.steps:
            found["left_dense" if step["step"] == "prune" else "left_float"] |= step.get("left", {})
    return found


def _left_notes(left: dict[str, dict[str, str]]) -> list[str]:
    return [
        f"{title}: {', '.join(name for name in layers if layers[name] == reason)} ({reason})."
        for title, layers in zip(("Left dense", "Left in float32"), left.values(), strict=True)
        for reason in dict.fromkeys(layers.values())
    ]


def _dead_taps_note(source: Artefact, saved: Artefact) -> str:
    before, after = measure_size(source), measure_size(saved)
    return (
        f"Every column is without dead taps. With them, as the paper counts, the model has "
        f"{before['parameters']:,} parameters and keeps {after['nonzero_parameters']:,}."
    )


def _scored_beats(splits: Splits) -> Beats:
    return splits.test.spread(SIMULATED_TEST_BEATS) if splits.test.simulated else splits.test


def _add_scores(report: dict[str, Any], candidates: list[Candidate], splits: Splits) -> None:
    """The first candidate is the source, and the second the result in float32."""
    rows: list[Row] = report["results"]
    test = _scored_beats(splits)
    distinct = {id(candidate): candidate for candidate in candidates}
    found_by = {key: own.predict(test.windows, progress) for key, own in distinct.items()}
    logits = [found_by[id(candidate)] for candidate in candidates]
    labels = [decide(own, test.multi_label) for own in logits]
    for row, own in zip(rows[2:], labels[2:], strict=True):
        row["same_label"] = agreement(labels[1], own)
    source_card = candidates[0].artefact.described()
    if source_card.trained:
        report["changed"] = changes(test, labels[0], labels[-1])
    subject = "the native engine" if candidates[-1].engine == "native" else "the int8 model"

    if test.simulated:
        results = [score(labels[0], own, test.classes) for own in labels]
        for row, result in zip(rows, results, strict=True):
            row["simulated_agreement"] = result["accuracy"]
        report["notes"].append(
            f"Agreement: with the first column's labels, on {len(test):,} SIMULATED beats. "
            "Accuracy is not measured: it needs MIT-BIH, or labelled data of your own."
        )
        found = collapses(results[-1]["per_class"], results[0]["per_class"])
        subject += ", against the source model's labels on simulated beats"
    else:
        for row, own in list(zip(rows, logits, strict=True))[not source_card.trained :]:
            row |= scores_on(test, own, source_card.split)
        report["notes"].append(protocol_note(source_card, len(test)))
        found = collapses(rows[-1]["per_class"], rows[0].get("per_class"))
    report["collapsed"] = list(found)
    report["warnings"] += collapse_warning(found, subject)


def show(report: dict[str, Any]) -> str:
    files = ", ".join(name + "/" * (name == BUNDLE) for name in report["files"])
    where = f"In {report['out']}: {files}, {REPORT} and {PAGE}"
    return page([comparison(report), where], report["warnings"])
