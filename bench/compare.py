"""Measuring several engines side by side, in one run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench import latency
from bench.hardware import describe_machine, working_threads
from bench.memory import peak_memory_bytes
from bench.size import measure_size
from bench.tables import Row
from deploy.artefact import Artefact
from deploy.runner import BATCH, run_all
from deploy.runners.native import best_kernels
from ecg.progress import Progress, tracked
from ecg.ragged import at_length


@dataclass(frozen=True)
class Contestant:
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
    seconds: float = 1.0  # of timing for each contestant
    throughput_and_memory: bool = True


def compare(
    contestants: Sequence[Contestant],
    windows: Sequence[np.ndarray],
    method: Method,
    progress: Progress,
) -> dict[str, Any]:
    """Size and speed. Each contestant is timed on its own `windows`."""
    rows: list[Row] = []
    runners = []
    for contestant in tracked(contestants, "loading engines", progress):
        artefact, card = contestant.artefact, contestant.artefact.card
        row: Row = {"model": contestant.label, "engine": contestant.engine}
        row |= {"notices": card.notices if card else [], **measure_size(artefact)}
        runners.append(artefact.runner(method.threads, contestant.engine))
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
    if any(contestant.engine == "native" for contestant in contestants):
        hardware["native_kernels"] = best_kernels()
    how = {"threads": method.threads, "rounds": latency.ROUNDS, "throughput_batch": BATCH}
    return {"hardware": hardware, "method": how | {"flops_per_multiply_add": 1}, "results": rows}
