"""Measuring several engines side by side on one GPU."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from leanbeat.base.progress import Progress, tracked
from leanbeat.bench.checking import checked, rows_as_timed
from leanbeat.bench.compare import Candidate, Method, first_columns
from leanbeat.bench.hardware import describe_machine
from leanbeat.deploy.tensorrt.kit import own_errors
from leanbeat.deploy.tensorrt.target import timing
from leanbeat.deploy.tensorrt.target.cuda import describe_gpu
from leanbeat.ecg.windows.ragged import at_length


def compare_on_gpu(
    candidates: Sequence[Candidate],
    windows: Sequence[np.ndarray],
    method: Method,
    progress: Progress,
    expected: Sequence[np.ndarray | None] = (),
) -> dict[str, Any]:
    """As `bench.compare.compare`, with each time taken with and without the copies."""
    runners = [c.artefact.cuda_runner() for c in tracked(candidates, "loading engines", progress)]
    windows = [at_length(w, r.input_shape[1]) for w, r in zip(windows, runners, strict=True)]
    rows = list(map(first_columns, candidates))
    for place, wanted in enumerate(tracked(expected, "checking engines", progress)):
        if wanted is not None:
            found = rows_as_timed(runners[place].rows, runners[place].rows, windows[place])
            rows[place] = checked(rows[place], candidates[place].artefact, wanted, found)
    progress("timing on the GPU", 0, 1)
    sessions = [runner.session for runner in runners]
    with own_errors():
        hardware = describe_machine() | {"gpu": describe_gpu()}
        figures = timing.measure(sessions, [own[: timing.BATCH] for own in windows], method.seconds)
    progress("timing on the GPU", 1, 1)

    for row, runner, own in zip(rows, runners, figures, strict=True):
        hardware["versions"] |= runner.versions
        row |= own | {"speedup": figures[0]["latency_us"] / own["latency_us"]}
        row["notices"] = row["notices"] + runner.notices
        if runner.layer_precisions:
            row["layer_precisions"] = runner.layer_precisions
    return {"hardware": hardware, "method": dict(timing.METHOD), "results": rows}
