"""Measuring several engines side by side on one GPU."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from leanbeat.base.progress import Progress, tracked
from leanbeat.bench.compare import Candidate, Method
from leanbeat.bench.hardware import describe_machine
from leanbeat.bench.size import measure_size
from leanbeat.deploy.tensorrt.kit import own_errors
from leanbeat.deploy.tensorrt.target import timing
from leanbeat.deploy.tensorrt.target.cuda import describe_gpu
from leanbeat.ecg.windows.ragged import at_length


def compare_on_gpu(
    candidates: Sequence[Candidate],
    windows: Sequence[np.ndarray],
    method: Method,
    progress: Progress,
) -> dict[str, Any]:
    """As `bench.compare.compare`, with each time taken with and without the copies."""
    runners = [c.artefact.cuda_runner() for c in tracked(candidates, "loading engines", progress)]
    windows = [at_length(w, r.input_shape[1]) for w, r in zip(windows, runners, strict=True)]
    progress("timing on the GPU", 0, 1)
    with own_errors():
        hardware = describe_machine() | {"gpu": describe_gpu()}
        figures = timing.measure([runner.session for runner in runners], windows, method.seconds)
    progress("timing on the GPU", 1, 1)

    rows = []
    for candidate, runner, own in zip(candidates, runners, figures, strict=True):
        card = candidate.artefact.card
        hardware["versions"] |= runner.versions
        rows.append(
            {"model": candidate.label, "engine": candidate.engine}
            | {"notices": (card.notices if card else []) + runner.notices}
            | {**measure_size(candidate.artefact), **own}
            | {"speedup": figures[0]["latency_us"] / own["latency_us"]}
        )
    return {"hardware": hardware, "method": dict(timing.METHOD), "results": rows}
