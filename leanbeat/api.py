"""The compressing commands, and `classify`, as functions.

Each takes the options of its command, with underscores for hyphens, and returns the report that
`--json` prints. `model` may also be any `nn.Module` over (batch, leads, samples), which is left as
it is, and `data` a pair of arrays, (windows, labels). Bad input raises ValueError.
"""

from __future__ import annotations

import json
import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import nn

    from leanbeat.settings.option import Settings

    Model = nn.Module | str | os.PathLike[str]

# PyTorch has one random state, one count of threads and one ONNX exporter for the whole process.
_one_job_at_a_time = threading.RLock()


def _as_file(data: tuple[Any, ...] | list[Any], folder: str) -> Path:
    import numpy as np

    arrays = [np.asarray(a.detach().cpu() if hasattr(a, "detach") else a) for a in data]
    if len(arrays) not in (2, 3):
        raise ValueError("give data as (windows, labels), or (windows, labels, records)")
    arrays[1:] = [array.astype(str) if array.dtype == object else array for array in arrays[1:]]
    named: dict[str, Any] = dict(zip(("x", "y", "records"), arrays, strict=False))
    np.savez(Path(folder, "data.npz"), **named)
    return Path(folder, "data.npz")


def _run(
    job: Callable[[Any], Any], kind: type[Settings], model: Model, options: dict[str, Any]
) -> dict[str, Any]:
    from torch import nn

    from leanbeat.console import progress

    if not isinstance(model, nn.Module | str | os.PathLike):
        raise ValueError(f"model is a {type(model).__name__}: give an nn.Module, a name or a path")
    model = model if isinstance(model, nn.Module) else os.fspath(model)
    options.pop("json", None)  # the result is that document anyway
    with tempfile.TemporaryDirectory() as folder, _one_job_at_a_time:
        if isinstance(options.get("data"), tuple | list):
            options["data"] = _as_file(options["data"], folder)
        try:
            report = job(kind.from_keywords(options, model=model))
        finally:
            progress.close()
    return dict(json.loads(json.dumps(report)))  # with lists where it has tuples


def prune(model: Model, **options: Any) -> dict[str, Any]:
    """`leanbeat prune`, as in `prune(network, ratio=0.5, pattern="channel", data=(x, y))`."""
    from leanbeat.pipeline.jobs.prune import run
    from leanbeat.settings.fitting import PruneSettings

    return _run(run, PruneSettings, model, options)


def quantize(model: Model, **options: Any) -> dict[str, Any]:
    """`leanbeat quantize`, as in `quantize(network, qat=True, data=(x, y), out="runs/int8")`."""
    from leanbeat.pipeline.jobs.quantize import run
    from leanbeat.settings.fitting import QuantizeSettings

    return _run(run, QuantizeSettings, model, options)


def distill(model: Model, **options: Any) -> dict[str, Any]:
    """`leanbeat distill`, as in `distill(network, width=0.5, data=(x, y))`."""
    from leanbeat.pipeline.jobs.distill import run
    from leanbeat.settings.fitting import DistillSettings

    return _run(run, DistillSettings, model, options)


def shrink(model: Model, **options: Any) -> dict[str, Any]:
    """`leanbeat shrink`, as in `shrink(network, max_bytes="64k", data=(x, y))`. Check `fits`."""
    from leanbeat.search.shrink import run
    from leanbeat.settings.fitting import ShrinkSettings

    return _run(run, ShrinkSettings, model, options)


def classify(recording: Any, fs: float | None = None, **options: Any) -> dict[str, Any]:
    """`leanbeat classify`, of the samples of one lead at `fs` Hz, of a path, or of a list of paths.

    As in `classify(samples, fs=130)` or `classify("mitdb/100.hea", lead="V5", model="hprnet")`.
    """
    from leanbeat.console import progress
    from leanbeat.pipeline.jobs.classify import from_python

    options.pop("json", None)
    try:
        return from_python(recording, fs, options)
    finally:
        progress.close()
