"""Measuring several engines side by side on one GPU."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bench.compare import Contestant, Method
from bench.hardware import describe_machine
from bench.size import measure_size
from deploy.tensorrt.kit import own_errors
from deploy.tensorrt.target import timing
from deploy.tensorrt.target.cuda import describe_gpu
from ecg.progress import Progress, tracked
from ecg.ragged import at_length


def compare_on_gpu(
    contestants: Sequence[Contestant],
    windows: Sequence[np.ndarray],
    method: Method,
    progress: Progress,
) -> dict[str, Any]:
    """As `bench.compare.compare`, with each time taken with and without the copies."""
    runners = [c.artefact.cuda_runner() for c in tracked(contestants, "loading engines", progress)]
    windows = [at_length(w, r.input_shape[1]) for w, r in zip(windows, runners, strict=True)]
    progress("timing on the GPU", 0, 1)
    with own_errors():
        hardware = describe_machine() | {"gpu": describe_gpu()}
        figures = timing.measure([runner.session for runner in runners], windows, method.seconds)
    progress("timing on the GPU", 1, 1)

    rows = []
    for contestant, runner, own in zip(contestants, runners, figures, strict=True):
        card = contestant.artefact.card
        hardware["versions"] |= runner.versions
        rows.append(
            {"model": contestant.label, "engine": contestant.engine}
            | {"notices": (card.notices if card else []) + runner.notices}
            | {**measure_size(contestant.artefact), **own}
            | {"speedup": figures[0]["latency_us"] / own["latency_us"]}
        )
    return {"hardware": hardware, "method": dict(timing.METHOD), "results": rows}
