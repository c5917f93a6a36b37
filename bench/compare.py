"""Measuring several engines side by side, in one run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from leanbeat.base.progress import Progress, tracked
from leanbeat.bench import latency
from leanbeat.bench.checking import checked, rows_as_timed
from leanbeat.bench.hardware import describe_machine, working_threads
from leanbeat.bench.memory import peak_memory_bytes
from leanbeat.bench.profile import LayerClock, layer_times, profile
from leanbeat.bench.size import measure_size
from leanbeat.bench.tables import Row, engine_name
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.runner import BATCH, Runner, run_all
from leanbeat.deploy.runners.native import best_kernels
from leanbeat.ecg.windows.ragged import at_length

UNSTEADY = 1.25  # times: the slow rounds over the quick ones, from which a note says so


@dataclass(frozen=True)
class Candidate:
    label: str
    artefact: Artefact
    engine: str
    device: str = "cpu"
    _runners: dict[int, Runner] = field(default_factory=dict, compare=False, repr=False)

    def runner(self, threads: int) -> Runner:
        """Opened once, since a peer compiles the model as it opens it."""
        if self.device == "cuda":
            return self.artefact.cuda_runner()
        if threads not in self._runners:
            self._runners[threads] = self.artefact.runner(threads, self.engine)
        return self._runners[threads]

    def predict(self, windows: np.ndarray, progress: Progress) -> np.ndarray:
        task = f"running {self.label} on {self.engine}"
        return run_all(self.runner(working_threads()), windows, task, progress)


@dataclass(frozen=True)
class Method:
    threads: int = 1
    seconds: float = 1.0  # of timing for each candidate
    throughput_and_memory: bool = True
    layers: Literal["layer_times", "profile", None] = None  # the key to give each native row
    memory: bool = True  # False leaves it out, and saves a process for each candidate


def first_columns(candidate: Candidate) -> Row:
    card = candidate.artefact.card
    row = {"model": candidate.label, "engine": candidate.engine}
    return row | {"notices": card.notices if card else [], **measure_size(candidate.artefact)}


def _latency_columns(turns: latency.Turns) -> Row:
    calls = np.concatenate(turns)
    quick, slow = np.percentile([np.median(turn) for turn in turns], (10, 90)).tolist()
    return {
        "latency_us": latency.median_us(turns),
        "latency_p99_us": float(np.percentile(calls, 99)),
        "latency_rounds_us": [quick, slow],
        "timed_calls": len(calls),
    }


def unsteady_notes(rows: Sequence[Row]) -> list[str]:
    """That the machine changed its speed during the run, if it did so for the last engine."""
    quick, slow = rows[-1]["latency_rounds_us"]
    if slow < UNSTEADY * quick:
        return []
    return [
        f"The machine's speed changed during the run: {engine_name(rows[-1])} took {quick:,.1f} us "
        f"in its quick rounds and {slow:,.1f} in its slow ones. The engines shared those rounds."
    ]


def compare(
    candidates: Sequence[Candidate],
    windows: Sequence[np.ndarray],
    method: Method,
    progress: Progress,
    expected: Sequence[np.ndarray | None] = (),
) -> dict[str, Any]:
    """Size and speed. Each candidate is timed on the first of its own `windows`.

    `expected` holds its source's rows for them all, where the calls that are timed are to be
    checked too. Windows that vary in length count as brought to the usual one.
    """
    rows, runners = [], []
    for candidate in tracked(candidates, "loading engines", progress):
        rows.append(first_columns(candidate))
        runners.append(candidate.runner(method.threads))
        if method.throughput_and_memory and method.memory:
            peak = peak_memory_bytes(candidate.artefact, candidate.engine, method.threads)
            rows[-1]["peak_memory_bytes"] = peak
    windows = [at_length(w, r.input_shape[1]) for w, r in zip(windows, runners, strict=True)]
    singles = [runner.bound(1) for runner in runners]
    batched = [runner.bound(BATCH) for runner in runners if method.throughput_and_memory]
    for place, wanted in enumerate(tracked(expected, "checking engines", progress)):
        if wanted is not None:
            found = rows_as_timed(
                singles[place], batched[place] if batched else None, windows[place]
            )
            rows[place] = checked(rows[place], candidates[place].artefact, wanted, found)

    windows = [own[:BATCH] for own in windows]
    natives = [place for place, own in enumerate(candidates) if own.engine == "native"]
    clocks = {p: LayerClock(candidates[p].artefact, windows[p]) for p in natives if method.layers}
    layer_turns = {place: clock.turn for place, clock in clocks.items()}
    turns = latency.turns_us(singles, windows, method.seconds, progress, layer_turns)
    for row, own in zip(rows, turns, strict=True):
        row |= _latency_columns(own)
        row["speedup"] = rows[0]["latency_us"] / row["latency_us"]
    for place, clock in clocks.items():
        rows[place]["layers_us"] = sum(time_us for _, time_us in clock.timed())
        rows[place][str(method.layers)] = (profile if method.layers == "profile" else layer_times)(
            clock
        )
    if batched:
        rates = latency.beats_per_second(batched, windows, method.seconds, progress)
        for row, rate in zip(rows, rates, strict=True):
            row["beats_per_s"] = rate

    hardware = describe_machine() | ({"native_kernels": best_kernels()} if natives else {})
    how = {"threads": method.threads, "rounds": len(turns[0]), "throughput_batch": BATCH}
    return {"hardware": hardware, "method": how | {"flops_per_multiply_add": 1}, "results": rows}
