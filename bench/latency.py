"""Timing engines against each other, in short turns.

A shared or throttled machine changes its speed for seconds at a time. Only figures that were taken
in the same rounds can be compared, and each round counts alike for every engine.
"""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli.main import run_as

    run_as("bench")

import gc
import math
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from leanbeat.base.progress import Progress, silent, tracked
from leanbeat.deploy.runner import BATCH, Call

LEAST_ROUNDS, MOST_ROUNDS = 10, 50
TURN_S = 0.04
WARM_UP_CALLS = 3  # at each turn, to refill the caches that the other engines emptied
LEAST_CALLS = 100  # timed in all, so that even the slowest has a 99th percentile
LEAST_BATCH_ROUNDS = 3

Turns = list[np.ndarray]  # one engine's timed calls in each round, in microseconds


def rounds_for(seconds: float) -> int:
    return min(max(LEAST_ROUNDS, round(seconds / TURN_S)), MOST_ROUNDS)


def median_us(turns: Turns) -> float:
    """Of the rounds' medians. That of all calls would favour the rounds that fitted most in."""
    return float(np.median([np.median(turn) for turn in turns]))


def _turn(call: Call, inputs: Sequence[np.ndarray], seconds: float, least: int) -> np.ndarray:
    """Microseconds per call, going round `inputs`."""
    times: list[float] = []
    collecting = gc.isenabled()
    gc.disable()
    try:
        deadline = time.perf_counter() + seconds
        while len(times) < least or time.perf_counter() < deadline:
            beats = inputs[len(times) % len(inputs)]
            start = time.perf_counter()
            call(beats)
            times.append(time.perf_counter() - start)
    finally:
        if collecting:
            gc.enable()
    return 1e6 * np.array(times)


def turns_us(
    calls: Sequence[Call],
    windows: Sequence[np.ndarray],
    seconds: float,
    progress: Progress = silent,
    after_turn: Mapping[int, Callable[[float], None]] | None = None,
) -> list[Turns]:
    """At batch 1, for each engine on its own windows, for `seconds` each.

    `after_turn` holds, by an engine's place, something to measure straight after each of its turns,
    and for as long.
    """
    rounds, singles = rounds_for(seconds), [list(beats[:, None]) for beats in windows]
    turns: list[Turns] = [[] for _ in calls]
    least = math.ceil(LEAST_CALLS / rounds)
    for _ in tracked(range(rounds), "timing single beats", progress):
        for place, (call, inputs) in enumerate(zip(calls, singles, strict=True)):
            _turn(call, inputs, 0, WARM_UP_CALLS)
            turns[place].append(_turn(call, inputs, seconds / rounds, least))
            if after_turn and place in after_turn:
                after_turn[place](seconds / rounds)
    return turns


def latencies_us(
    calls: Sequence[Call],
    windows: Sequence[np.ndarray],
    seconds: float,
    progress: Progress = silent,
) -> list[np.ndarray]:
    """Every timed call of `turns_us`."""
    return [np.concatenate(turns) for turns in turns_us(calls, windows, seconds, progress)]


def beats_per_second(
    calls: Sequence[Call],
    windows: Sequence[np.ndarray],
    seconds: float,
    progress: Progress = silent,
) -> list[float]:
    """At batch 256. A first call warms each up, and tells how many rounds there is time for."""
    batches = [[np.resize(beats, (BATCH, *beats.shape[1:]))] for beats in windows]
    pairs = list(zip(calls, batches, strict=True))
    slowest_s = max(_turn(call, batch, 0, 1)[0] for call, batch in pairs) / 1e6
    rounds = min(max(LEAST_BATCH_ROUNDS, int(seconds / slowest_s)), rounds_for(seconds))
    turns: list[Turns] = [[] for _ in calls]
    for _ in tracked(range(rounds), "timing batches", progress):
        for (call, batch), taken in zip(pairs, turns, strict=True):
            taken.append(_turn(call, batch, seconds / rounds, 1))
    return [1e6 * BATCH / median_us(taken) for taken in turns]
