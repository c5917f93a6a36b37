"""Every named model against its peers.

Every model is timed dense and pruned at 0.9, in float32 and int8, on each engine that runs it.
Pruning is in one shot and nothing is fine-tuned, so no accuracy comes of this.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from leanbeat.bench.compare import Method, compare
from leanbeat.compress.prune import prune_once
from leanbeat.compress.settings import Pruning
from leanbeat.console import progress
from leanbeat.deploy.artefact import FLOAT_ONNX, INT8_ONNX, Artefact, resolve
from leanbeat.deploy.runner import BATCH
from leanbeat.pipeline import engines
from leanbeat.pipeline.comparing import Choice, candidates
from leanbeat.pipeline.data.source import Source
from leanbeat.train.recipes import MODELS
from measure import shared
from measure.shared import store, stored

ENGINES = Choice("cpu", ["onnxruntime", "openvino", "native"], named=True)
TITLES = {"onnxruntime": "ONNX Runtime", "openvino": "OpenVINO"}
RATIO = 0.9


def _runs(name: str) -> Iterator[dict[str, Any]]:
    dense = resolve(name)
    pruned = Artefact(name, "checkpoint", None, prune_once(dense.checkpoint, Pruning(RATIO)))
    train, validation, _ = Source(None, may_simulate=False).splits(dense.described())
    beats = validation.spread(BATCH).windows
    for ratio, model in ((0, dense), (RATIO, pruned)):
        with tempfile.TemporaryDirectory() as folder:
            real, notes = engines.to_onnx(model, Path(folder, FLOAT_ONNX), trimmed=True), []
            field = [
                own
                for graph in (real, engines.to_int8(real, Path(folder, INT8_ONNX), train))
                for own in candidates(graph, ENGINES, beats, Path(folder, graph.precision), notes)
            ]
            method = Method(1, 2.0, throughput_and_memory=False)
            report = compare(field, [beats] * len(field), method, progress)
        yield {"name": name, "ratio": ratio, "trained": dense.described().trained} | (
            report | {"notes": notes}
        )


def _cells(run: dict[str, Any]) -> list[str]:
    rows = sorted(run["results"], key=lambda row: row["latency_us"])
    native = {row["precision"]: row["latency_us"] for row in rows if row["engine"] == "native"}
    peers = [row for row in rows if row["engine"] != "native"]
    real = next(row["latency_us"] for row in peers if row["precision"] == "fp32")
    best = peers[0]["latency_us"]
    return [
        f"`{run['name']}`" + ", untrained" * (not run["trained"]),
        str(run["ratio"] or "dense"),
        f"{TITLES[peers[0]['engine']]} {peers[0]['precision']}",
        *(f"{us:,.0f}" for us in (best, native["int8"])),
        f"{best / native['int8']:.1f}",
        *(f"{us:,.0f}" for us in (real, native["fp32"])),
        f"{real / native['fp32']:.1f}",
    ]


def tables() -> dict[str, list[str]]:
    titles = ["model", "pruned", "fastest peer", "its µs", "native int8, µs", "gain"]
    titles += ["fastest fp32 peer, µs", "native fp32, µs", "gain"]
    return {"docs/benchmarks.md": [shared.table(titles, map(_cells, stored("models")["runs"]), 3)]}


def time() -> None:
    """About 10 minutes."""
    store("models", {"runs": [run for name in MODELS for run in _runs(name)]})


if __name__ == "__main__":
    shared.main([time], tables)
