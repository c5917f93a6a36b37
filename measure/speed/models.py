"""Every model that ships with weights, and `convnet`, against its peers. `measure.mrr` has `mrr`.

Each is timed dense and pruned at 0.9, in float32 and int8.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from leanbeat.bench.compare import Method
from leanbeat.compress.settings import Pruning
from leanbeat.deploy.artefact import FLOAT_ONNX, INT8_ONNX, resolve
from leanbeat.train.recipes import MODELS, shipped_weights
from measure import shared
from measure.shared import store, stored
from measure.speed import timing
from measure.speed.timing import WINDOWS, fastest, microseconds, prepared, title

NAMES = [*(name for name in MODELS if shipped_weights(name) and name != "mrr"), "convnet"]
RATIO = 0.9
METHOD = Method(seconds=0.3, throughput_and_memory=False)


def prepare() -> None:
    """The models, once: about 2 minutes. The machine need not be quiet."""
    for name in NAMES:
        dense = resolve(name)
        timing.prepare(name, lambda own=dense: own)  # type: ignore[misc]
        timing.prepare(f"{name}-{RATIO}", lambda own=dense: timing.pruned(own, Pruning(RATIO)))  # type: ignore[misc]


def time() -> None:
    """About a minute."""
    runs = []
    for name in NAMES:
        for ratio, folder in ((0, prepared(name)), (RATIO, prepared(f"{name}-{RATIO}"))):
            files = [folder / FLOAT_ONNX, folder / INT8_ONNX]
            report = timing.run(files, np.load(folder / WINDOWS)[:16], METHOD)
            runs.append(
                {"name": name, "ratio": ratio, "trained": bool(shipped_weights(name))} | report
            )
    store("models", {"runs": runs})


def _cells(run: dict[str, Any]) -> list[str]:
    native = {r["precision"]: r["latency_us"] for r in run["results"] if r["engine"] == "native"}
    peers = [row for row in run["results"] if row["engine"] != "native"]
    best, real = fastest(peers), fastest([row for row in peers if row["precision"] == "fp32"])
    cells = [f"`{run['name']}`" + ("" if run["trained"] else ", untrained")]
    cells += [str(run["ratio"] or "dense"), title(best)]
    for peer_us, own_us in (
        (best["latency_us"], native["int8"]),
        (real["latency_us"], native["fp32"]),
    ):
        cells += [microseconds(peer_us), microseconds(own_us), f"{peer_us / own_us:.1f}"]
    return cells


def tables() -> dict[str, list[str]]:
    titles = ["model", "pruned", "fastest peer", "its µs", "native int8, µs", "gain"]
    titles += ["fastest fp32 peer, µs", "native fp32, µs", "gain"]
    runs = stored("models")["runs"]
    rows = [[f"**{timing.cpu(runs[0])}**", *[""] * 8], *map(_cells, runs)]
    return {"docs/benchmarks.md": [shared.table(titles, rows, 3)]}


if __name__ == "__main__":
    shared.main([prepare, time], tables)
