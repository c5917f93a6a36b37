"""Timing runners against each other, in turns, so that a busy moment is shared among them."""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli.main import run_as

    run_as("bench")

import gc
import time
from collections.abc import Sequence

import numpy as np

from leanbeat.base.progress import Progress, silent, tracked
from leanbeat.deploy.runner import BATCH, Runner

ROUNDS = 10
WARM_UP_CALLS = 3  # at each turn, to refill the caches that the other runners emptied
LEAST_CALLS = 10  # timed at each turn, so that even the slowest has a 99th percentile
THROUGHPUT_ROUNDS = 3


def _turn(runner: Runner, inputs: Sequence[np.ndarray], seconds: float, least: int) -> list[float]:
    """Seconds per call, going round `inputs`."""
    times: list[float] = []
    collecting = gc.isenabled()
    gc.disable()
    try:
        deadline = time.perf_counter() + seconds
        while len(times) < least or time.perf_counter() < deadline:
            beats = inputs[len(times) % len(inputs)]
            start = time.perf_counter()
            runner(beats)
            times.append(time.perf_counter() - start)
    finally:
        if collecting:
            gc.enable()
    return times


def latencies_us(
    runners: Sequence[Runner],
    windows: Sequence[np.ndarray],
    seconds: float,
    progress: Progress = silent,
) -> list[np.ndarray]:
    """Every timed call at batch 1, for each runner on its own windows, for `seconds` each."""
    times: list[list[float]] = [[] for _ in runners]
    for _ in tracked(range(ROUNDS), "timing single beats", progress):
        for runner, beats, taken in zip(runners, windows, times, strict=True):
            singles = list(beats[:, None])
            _turn(runner, singles, 0, WARM_UP_CALLS)
            taken += _turn(runner, singles, seconds / ROUNDS, LEAST_CALLS)
    return [np.array(taken) * 1e6 for taken in times]


def beats_per_second(
    runners: Sequence[Runner],
    windows: Sequence[np.ndarray],
    seconds: float,
    progress: Progress = silent,
) -> list[float]:
    """At batch 256, from the median call. The first round only warms up."""
    times: list[list[float]] = [[] for _ in runners]
    for done in tracked(range(1 + THROUGHPUT_ROUNDS), "timing batches", progress):
        for runner, beats, taken in zip(runners, windows, times, strict=True):
            batch = np.resize(beats, (BATCH, *beats.shape[1:]))
            turn = _turn(runner, [batch], seconds / THROUGHPUT_ROUNDS if done else 0, 1)
            taken += turn if done else []
    return [BATCH / float(np.median(taken)) for taken in times]
