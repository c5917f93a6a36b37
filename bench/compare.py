"""Measuring several engines side by side, in one run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from leanbeat.base.progress import Progress, tracked
from leanbeat.bench import latency
from leanbeat.bench.hardware import describe_machine, working_threads
from leanbeat.bench.memory import peak_memory_bytes
from leanbeat.bench.size import measure_size
from leanbeat.bench.tables import Row
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.runner import BATCH, run_all
from leanbeat.deploy.runners.native import best_kernels
from leanbeat.ecg.windows.ragged import at_length


@dataclass(frozen=True)
class Candidate:
    label: str
    artefact: Artefact
    engine: str
    device: str = "cpu"

    def predict(self, windows: np.ndarray, progress: Progress) -> np.ndarray:
        artefact, on_gpu = self.artefact, self.device == "cuda"
        runner = (
            artefact.cuda_runner() if on_gpu else artefact.runner(working_threads(), self.engine)
        )
        return run_all(runner, windows, f"running {self.label} on {self.engine}", progress)


@dataclass(frozen=True)
class Method:
    threads: int = 1
    seconds: float = 1.0  # of timing for each candidate
    throughput_and_memory: bool = True


def compare(
    candidates: Sequence[Candidate],
    windows: Sequence[np.ndarray],
    method: Method,
    progress: Progress,
) -> dict[str, Any]:
    """Size and speed. Each candidate is timed on its own `windows`."""
    rows: list[Row] = []
    runners = []
    for candidate in tracked(candidates, "loading engines", progress):
        artefact, card = candidate.artefact, candidate.artefact.card
        row: Row = {"model": candidate.label, "engine": candidate.engine}
        row |= {"notices": card.notices if card else [], **measure_size(artefact)}
        runners.append(artefact.runner(method.threads, candidate.engine))
        if method.throughput_and_memory:
            row["peak_memory_bytes"] = peak_memory_bytes(artefact, row["engine"], method.threads)
        rows.append(row)

    windows = [at_length(w, r.input_shape[1]) for w, r in zip(windows, runners, strict=True)]
    times = latency.latencies_us(runners, windows, method.seconds, progress)
    for row, taken in zip(rows, times, strict=True):
        median, p99 = np.percentile(taken, (50, 99)).tolist()
        row |= {"latency_us": median, "latency_p99_us": p99, "timed_calls": len(taken)}
        row["speedup"] = rows[0]["latency_us"] / median
    if method.throughput_and_memory:
        rates = latency.beats_per_second(runners, windows, method.seconds, progress)
        for row, rate in zip(rows, rates, strict=True):
            row["beats_per_s"] = rate

    hardware = describe_machine()
    if any(candidate.engine == "native" for candidate in candidates):
        hardware["native_kernels"] = best_kernels()
    how = {"threads": method.threads, "rounds": latency.ROUNDS, "throughput_batch": BATCH}
    return {"hardware": hardware, "method": how | {"flops_per_multiply_add": 1}, "results": rows}
