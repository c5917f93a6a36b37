"""What the timings share: models that are prepared once, and one run of every engine on them.

Preparing takes minutes and needs no quiet machine. What it leaves does not depend on the native
engine: bundles are compiled as they are timed.
"""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.bench.compare import Candidate, Method, compare, unsteady_notes
from leanbeat.bench.tables import Row, engine_name
from leanbeat.compress.settings import Int8, Pruning
from leanbeat.console import progress
from leanbeat.deploy.artefact import FLOAT_ONNX, INT8_ONNX, Artefact, resolve
from leanbeat.deploy.runner import BATCH
from leanbeat.deploy.verify import INT8_TYPICAL_ERROR
from leanbeat.ecg.splits import Splits
from leanbeat.ecg.windows.ragged import at_length
from leanbeat.pipeline import engines
from leanbeat.pipeline.comparing import Choice, candidates
from leanbeat.pipeline.data.source import Source
from measure.shared import WORK

PREPARED = WORK / "prepared"
WINDOWS = "windows.npy"
ENGINES = Choice("cpu", ["onnxruntime", "openvino", "litert", "native"], named=True)
PEERS = ENGINES.engines[:-1]


def splits(model: Artefact) -> Splits:
    return Source(None, may_simulate=False).splits(model.described())


def pruned(model: Artefact, *prunings: Pruning) -> Artefact:
    """In one shot, and not fine-tuned: it has a speed, and no accuracy worth knowing."""
    from leanbeat.compress.prune import prune_once

    checkpoint, train = model.checkpoint, splits(model).train
    for pruning in prunings:
        checkpoint = prune_once(checkpoint, pruning, train)
    return Artefact(model.name, "checkpoint", None, checkpoint)


def prepare(name: str, make: Callable[[], Artefact], int8: Int8 | None = None) -> Path:
    """Its folder, with float32 and int8 ONNX files and validation windows. It is made once."""
    folder = PREPARED / name
    if not folder.exists():
        partial, model = folder.with_name(f"{name}.partial"), make()
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        train, validation, _ = splits(model)
        real = engines.to_onnx(model, partial / FLOAT_ONNX, trimmed=True)
        engines.to_int8(real, partial / INT8_ONNX, train, int8)
        samples = model.described().input.shape[1]
        np.save(partial / WINDOWS, at_length(validation.spread(BATCH).windows, samples))
        partial.rename(folder)
    return folder


def prepared(name: str) -> Path:
    if not (PREPARED / name).exists():
        raise SystemExit(f"{name} is not in {PREPARED}: run this module's part `prepare` first")
    return PREPARED / name


def _is_right(row: Row) -> bool:
    """An engine against ONNX Runtime on the same file. Labels are left aside: the logits of a model
    that is untrained, or pruned and not tuned, all but tie."""
    check = row["verification"]
    return check["passed"] or (
        row["precision"] == "int8" and check["typical_error"] <= INT8_TYPICAL_ERROR
    )


def run(
    files: Sequence[Path], windows: np.ndarray, method: Method, others: Sequence[Candidate] = ()
) -> dict[str, Any]:
    """`others`, and then every engine on each ONNX file, each checked against ONNX Runtime."""
    field, notes = list(others), list[str]()
    expected: list[np.ndarray | None] = [None] * len(others)
    with tempfile.TemporaryDirectory() as folder:
        for number, path in enumerate(files):
            graph = Artefact(f"{path.parent.name}/{path.name}", "onnx", resolve(path).path)
            found = candidates(graph, ENGINES, windows, Path(folder, str(number)), notes)
            field += found
            expected += [found[0].predict(windows, progress)] * len(found)
        start = os.times()
        report = compare(field, [windows] * len(field), method, progress, expected)
        *busy_s, elapsed_s = np.subtract(os.times(), start)
        report["share_of_a_core"] = float(sum(busy_s) / elapsed_s)
    for row in report["results"][len(others) :]:
        row["wrong"] = not _is_right(row)  # a peer still counts, so that this flatters nobody
        if row["wrong"] and row["engine"] == "native":
            raise SystemExit(f"the native engine is wrong on {row['model']}: {row['verification']}")
    return report | {"notes": notes + unsteady_notes(report["results"])}


def title(row: Row) -> str:
    return f"{engine_name(row)} {row['precision']}" + (", wrong values" if row.get("wrong") else "")


def fastest(rows: Sequence[Row], key: str = "latency_us") -> Row:
    return (max if key == "beats_per_s" else min)(rows, key=lambda row: row[key])


def microseconds(time_us: float) -> str:
    return f"{time_us:.1f}" if time_us < 20 else f"{time_us:,.0f}"


def cpu(report: dict[str, Any]) -> str:
    """On a busy machine, slow engines are interrupted more than quick ones, and seem slower."""
    hardware = report["hardware"]
    busy = "" if report.get("share_of_a_core", 0) > 0.8 else ", ON A BUSY MACHINE: measure again"
    return f"{hardware['cpu']}, `{hardware['native_kernels']}` kernels{busy}"
