"""The native engine against its peers: HPRNet at two widths, and two small dense models.

The timings follow `prepare`, and `main_job job`, whose result is the HPRNet at the shipped width.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.bench.compare import Candidate, Method
from leanbeat.bench.tables import Row, percent
from leanbeat.compress.settings import Pruning
from leanbeat.deploy.artefact import CHECKPOINT, FLOAT_ONNX, INT8_ONNX, resolve
from leanbeat.pipeline import engines
from measure import shared
from measure.shared import store, stored
from measure.speed import timing
from measure.speed.timing import WINDOWS, fastest, microseconds, prepared, title

MAIN_JOB, PUBLISHED = Path("runs/pruned"), timing.PREPARED / "published.onnx"
SMALL = ("convnet", "beatnet")
TITLES = {
    "shipped": "`hprnet`, pruned at 0.9",
    "full": "the same at full width",
    "convnet": "`convnet`, dense",
    "beatnet": "`beatnet`, dense",
}
FILES = ("speed", "speed-avx2")
QUICK = Method(seconds=0.8, memory=False)


def prepare() -> None:
    """The models, once: about a minute, and 8 GB of memory. The machine need not be quiet."""
    for name in SMALL:
        timing.prepare(name, lambda name=name: resolve(name))  # type: ignore[misc]
    published = resolve("hprnet-published")
    timing.prepare("hprnet-published-0.9", lambda: timing.pruned(published, Pruning(0.9)))
    if not PUBLISHED.exists():
        engines.to_onnx(published, PUBLISHED, trimmed=False)


def _both(folder: Path) -> list[Path]:
    return [folder / FLOAT_ONNX, folder / INT8_ONNX]


def _runs(thorough: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    """Float32 peers are timed on HPRNet only in the thorough run: int8 ones are far ahead there."""
    full = prepared("hprnet-published-0.9")
    beats = np.load(full / WINDOWS)
    if thorough:
        pytorch = Candidate("pruned", resolve(MAIN_JOB / CHECKPOINT), "pytorch")
        method = replace(QUICK, memory=True, layers="profile")
        yield "shipped", timing.run(_both(MAIN_JOB), beats, method, [pytorch])
    else:
        yield "shipped", timing.run([MAIN_JOB / INT8_ONNX], beats, QUICK)
    # A batch takes the published model ten seconds, so it is timed on single beats alone.
    unpruned = Candidate("published", resolve(PUBLISHED), "onnxruntime")
    single = replace(QUICK, seconds=0.4, throughput_and_memory=False)
    yield "full", timing.run([full / INT8_ONNX], beats[:32], single, [unpruned])
    for name in SMALL:
        yield name, timing.run(_both(prepared(name)), np.load(prepared(name) / WINDOWS), QUICK)


def time() -> None:
    """About 3 minutes."""
    store(FILES[0], dict(_runs(thorough=True)))


def brief() -> None:
    """What `avx2` runs in its own process."""
    store(FILES[1], dict(_runs(thorough=False)))


def avx2() -> None:
    """On a newer CPU, the same with all beyond AVX2 hidden from every engine: about a minute."""
    shared.with_avx2_alone("measure.speed.benchmarks", "brief")


def _native(run: dict[str, Any]) -> Row:
    return next(r for r in run["results"] if (r["engine"], r["precision"]) == ("native", "int8"))


def _peers(run: dict[str, Any]) -> list[Row]:
    return [r for r in run["results"] if r["engine"] != "native" and r["model"] != "published"]


def _one_beat(runs: dict[str, Any]) -> Iterator[list[str]]:
    for name, run in runs.items():
        native, published = _native(run), [r for r in run["results"] if r["model"] == "published"]
        for peer in (fastest(_peers(run)), *published):
            named = title(peer) + (", unpruned as published" if peer in published else "")
            times = [microseconds(row["latency_us"]) for row in (peer, native)]
            yield [TITLES[name], named, *times, f"{peer['latency_us'] / native['latency_us']:.1f}"]


def _batches(runs: dict[str, Any]) -> Iterator[list[str]]:
    for name, run in runs.items():
        if "beats_per_s" in (native := _native(run)):
            peer = fastest(_peers(run), "beats_per_s")
            rates = [f"{row['beats_per_s']:,.0f}" for row in (peer, native)]
            gain = native["beats_per_s"] / peer["beats_per_s"]
            yield [TITLES[name], title(peer), *rates, f"{gain:.1f}"]


def _by_cpu(first: str, titles: list[str], lines: Any) -> str:
    rows = []
    for runs in (stored(name) for name in FILES if (shared.RESULTS / f"{name}.json").exists()):
        rows += [[f"**{timing.cpu(runs['shipped'])}**", *[""] * len(titles)], *lines(runs)]
    return shared.table([first, *titles], rows, 2)


def _every_engine(first: str, run: dict[str, Any]) -> str:
    def figure(row: Row, key: str, unit: float = 1) -> str:
        return "-" if row.get(key) is None else f"{row[key] / unit:,.0f}"

    columns = {
        "weights, MB": lambda row: f"{row['bytes'] / 1e6:.2f}",
        "MFLOPs executed": lambda row: f"{row['executed_mflops']:.1f}",
        "median, µs": lambda row: microseconds(row["latency_us"]),
        "p99, µs": lambda row: microseconds(row["latency_p99_us"]),
    }
    if "peak_memory_bytes" in _native(run):
        columns["beats/s"] = lambda row: figure(row, "beats_per_s")
        columns["memory, MB"] = lambda row: figure(row, "peak_memory_bytes", 1e6)
    rows = [
        [title(row) + (", unpruned" if row["model"] == "published" else "")]
        + [cell(row) for cell in columns.values()]
        for row in run["results"]
    ]
    return shared.table(
        [first, *columns], [[f"**{timing.cpu(run)}**", *[""] * len(columns)], *rows]
    )


def _profile(run: dict[str, Any]) -> str:
    native, rows = _native(run), []
    layers = native["profile"]["layers"]
    kernels = {own["kernel"]: [x for x in layers if x["kernel"] == own["kernel"]] for own in layers}
    ranked = sorted(kernels.items(), key=lambda pair: -sum(own["time_us"] for own in pair[1]))
    for name, own in [*((f"`{kernel}`", own) for kernel, own in ranked), ("all layers", layers)]:
        times = (f"{sum(layer[key] for layer in own):.1f}" for key in ("time_us", "limit_us"))
        rows.append([name, str(len(own)), *times])
    rows.append(["the whole call, in the same rounds", "", f"{native['latency_us']:.1f}", ""])
    return shared.table(["kernel", "layers", "µs", "the machine's limit, µs"], rows)


def _accuracy() -> str:
    source, real, int8, native = stored("main-job")["results"]
    scores = {
        "shipped `hprnet`": source,
        "pruned at 0.9, float32": real,
        "int8, ONNX Runtime": int8,
        "int8, native": native,
        "the same made without data, native": stored("demonstration"),
        "full width, float32": stored("full-width-dense"),
        "full width, pruned at 0.9, int8, native": stored("full-width-native"),
    }
    rows = [
        [name, percent(own["accuracy"]), percent(own["macro_f1"])]
        + [f"{100 * result['sensitivity']:.1f}" for result in own["per_class"].values()]
        + [percent(own.get("same_label"))]
        for name, own in scores.items()
    ]
    rows.append(["the paper's figure: full width, mean of five folds", "98.97", "92.05", *"-----"])
    titles = ["model", "accuracy", "macro-F1", "sensitivity N", *"SVF", "same label as float32"]
    return shared.table(titles, rows)


def _cost() -> str:
    cost, cpu = stored("main-job-cost"), stored("main-job")["hardware"]["cpu"]
    figures = [cpu, str(cost["seconds"]), f"{cost['peak_memory_bytes'] / 1e9:.2f}"]
    return shared.table(["the main job, from an empty cache, on", "seconds", "GB"], [figures])


def tables() -> dict[str, list[str]]:
    runs = stored(FILES[0])
    return {
        "docs/benchmarks.md": [
            _by_cpu("one beat", ["fastest peer", "its µs", "native int8, µs", "gain"], _one_beat),
            _by_cpu(
                "batches of 256", ["fastest peer", "its beats/s", "native int8", "gain"], _batches
            ),
            _every_engine("at the shipped width", runs["shipped"]),
            _every_engine("at full width", runs["full"]),
            _profile(runs["shipped"]),
            _accuracy(),
            _cost(),
        ]
    }


if __name__ == "__main__":
    shared.main([prepare, time, avx2, brief], tables)
