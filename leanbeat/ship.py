"""What follows every compression: quantise, export, verify, and measure before against after."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from bench.compare import Contestant, Method, compare
from bench.size import measure_size
from bench.tables import Row, comparison
from deploy.artefact import BUNDLE, CHECKPOINT, FLOAT_ONNX, INT8_ONNX, Artefact, resolve
from deploy.native.bundle import bundle_files
from deploy.native.lower import Uncompilable
from deploy.runner import BATCH
from deploy.runners.native import best_kernels
from deploy.verify import describe
from ecg.errors import LeanbeatError
from ecg.scores import agreement, collapses, decide, score
from ecg.splits import Sides
from leanbeat import engines
from leanbeat.console import page, progress
from leanbeat.scoring import collapse_warning, protocol_note, scores_on
from leanbeat.workspace import (
    REPORT,
    Workspace,
    check_bundle_folder,
    check_not_source,
    check_outputs,
)

if TYPE_CHECKING:
    from train.checkpoint import Checkpoint

SIMULATED_TEST_BEATS = 4000


def check_out(out: Path, source: Artefact) -> None:
    check_outputs(out, CHECKPOINT, FLOAT_ONNX, INT8_ONNX)
    check_bundle_folder(out / BUNDLE)
    check_not_source(out / CHECKPOINT, source)


def check_compiler() -> None:
    progress("building the native kernels", 0, 1)
    best_kernels()
    progress("building the native kernels", 1, 1)


def ship(source: Artefact, result: Checkpoint, sides: Sides, work: Workspace) -> dict[str, Any]:
    """Stage a run's artefacts, and return its report. All figures come from the staged files."""
    from train.checkpoint import save_checkpoint

    save_checkpoint(result, work.staging / CHECKPOINT)
    saved = resolve(work.staging / CHECKPOINT)
    float_onnx = engines.to_onnx(saved, work.staging / FLOAT_ONNX, trimmed=True)
    int8_onnx = engines.to_int8(float_onnx, work.staging / INT8_ONNX, sides.train)
    made, notes = [float_onnx, int8_onnx], []
    try:
        made.append(engines.to_native(int8_onnx, work.staging / BUNDLE))
    except Uncompilable as refusal:
        notes.append(refusal.note("this model"))
        work.outdated.extend(Path(BUNDLE, name) for name in bundle_files())

    windows = sides.validation.spread(engines.VERIFIED_BEATS).windows
    checks = dict(zip((a.name for a in made), engines.verify(saved, made, windows), strict=True))
    if not checks[FLOAT_ONNX]["passed"]:
        raise LeanbeatError(
            f"{FLOAT_ONNX} only {describe(checks[FLOAT_ONNX])}, so nothing was written: "
            "install the versions in constraints.txt and run it again"
        )

    # Trimmed, so that what is credited to pruning is only what pruning did.
    source_onnx = engines.to_onnx(source, work.scratch / FLOAT_ONNX, trimmed=True)
    contestants = [Contestant("before", source_onnx, "onnxruntime")]
    contestants += [
        Contestant("after", a, "native" if a.kind == "native" else "onnxruntime") for a in made
    ]
    method = Method(throughput_and_memory=False)
    report = compare(contestants, [windows[:BATCH]] * len(contestants), method, progress)
    report |= {"data": sides.test.source, "card": result.card.to_dict(), "verification": checks}
    report |= {"notes": notes, "warnings": int8_onnx.described().notices, "collapsed": []}
    if result.card.trained:
        # PyTorch scores the float32 columns, because on batches it is quicker than ONNX Runtime.
        float32 = [Contestant("before", source, "pytorch"), Contestant("after", saved, "pytorch")]
        _add_scores(report, float32 + contestants[2:], sides)
    report["warnings"] += [
        f"NOT VERIFIED: {name} only {describe(check)}. Use {FLOAT_ONNX}"
        + (", or export it to native." if BUNDLE in checks else ".")
        for name, check in checks.items()
        if not check["passed"]
    ]
    if result.card.settings.get("dead_taps"):
        report["notes"].append(_dead_taps_note(source, saved))
    return report


def _dead_taps_note(source: Artefact, saved: Artefact) -> str:
    before, after = measure_size(source), measure_size(saved)
    return (
        f"Every column is without dead taps. With them, as the paper counts, the model has "
        f"{before['parameters']:,} parameters and keeps {after['nonzero_parameters']:,}."
    )


def _add_scores(report: dict[str, Any], contestants: list[Contestant], sides: Sides) -> None:
    """The first contestant is the source, and the second the result in float32."""
    rows: list[Row] = report["results"]
    test = sides.test.spread(SIMULATED_TEST_BEATS) if sides.test.simulated else sides.test
    logits = [contestant.predict(test.windows, progress) for contestant in contestants]
    labels = [decide(own, test.multi_label) for own in logits]
    for row, own in zip(rows[2:], labels[2:], strict=True):
        row["same_label"] = agreement(labels[1], own)
    source_card = contestants[0].artefact.described()
    subject = "the native engine" if contestants[-1].engine == "native" else "the int8 model"

    if test.simulated:
        results = [score(labels[0], own, test.classes) for own in labels]
        for row, result in zip(rows, results, strict=True):
            row["simulated_agreement"] = result["accuracy"]
        report["notes"].append(
            f"Agreement: with the first column's labels, on {len(test):,} SIMULATED beats. "
            "Accuracy is not measured: it needs MIT-BIH."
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
    bundle = f", {BUNDLE}/" * (BUNDLE in report["verification"])
    files = f"{CHECKPOINT}, {FLOAT_ONNX}, {INT8_ONNX}{bundle} and {REPORT}"
    return page([comparison(report), f"In {report['out']}: {files}"], report["warnings"])
