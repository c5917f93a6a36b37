"""Timing engines on one GPU with CUDA events, in turns, with and without the copies."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from .cuda import Session

BATCH = 256
ROUNDS = 10
WARM_UP_CALLS = 5  # at each turn. A new shape's first calls pick kernels and capture the graph.
LEAST_CALLS = 10  # timed at each turn
METHOD = {
    "device": "cuda",
    "timer": "CUDA events",
    "threads": 1,
    "rounds": ROUNDS,
    "throughput_batch": BATCH,
    "flops_per_multiply_add": 1,
}


def _turn(session: Session, inputs: np.ndarray, copies: bool, seconds: float) -> list[float]:
    for _ in range(WARM_UP_CALLS):
        session.time_us(inputs[0], copies)
    times: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(times) < LEAST_CALLS or time.perf_counter() < deadline:
        times.append(session.time_us(inputs[len(times) % len(inputs)], copies))
    return times


def _batches(session: Session, beats: np.ndarray, batch: int) -> np.ndarray:
    """(calls, batch, leads, samples). A model whose batch is fixed always gets that many."""
    batch = session.fixed_batch or batch
    return np.resize(beats, (max(1, len(beats) // batch), batch, *beats.shape[1:]))


def measure(
    sessions: Sequence[Session], windows: Sequence[np.ndarray], seconds: float
) -> list[dict[str, Any]]:
    """Each session's figures on its own windows. Latency takes `seconds`, and so does the rate."""
    rows: list[dict[str, Any]] = [{} for _ in sessions]
    for batch in (1, BATCH):
        inputs = [_batches(*pair, batch) for pair in zip(sessions, windows)]
        times: list[dict[bool, list[float]]] = [{True: [], False: []} for _ in sessions]
        for _ in range(ROUNDS):
            for session, own, taken in zip(sessions, inputs, times):
                for copies in taken:
                    taken[copies] += _turn(session, own, copies, seconds / ROUNDS / 2)
        for row, session, own, taken in zip(rows, sessions, inputs, times):
            for copies, ending in ((True, ""), (False, "_no_copy")):
                median, p99 = np.percentile(taken[copies], (50, 99)).tolist()
                if batch == 1:
                    row[f"latency{ending}_us"], row[f"latency{ending}_p99_us"] = median, p99
                else:
                    row[f"beats_per_s{ending}"] = 1e6 * own.shape[1] / median
            if batch == 1:
                row.update(timed_calls=len(taken[True]), cuda_graph=session.cuda_graph)
    return rows
