"""The compressing commands, and `classify`, as functions.

Each takes the options of its command, with underscores for hyphens, and returns the report that
`--json` prints. `model` may also be any `nn.Module`, which is left as it is. `data` and
`validation` may be arrays, (x, y), a `Dataset` or a `DataLoader`, with labels or without. `loss`
and `metric` are functions of (outputs, y). Bad input raises ValueError.
"""

from __future__ import annotations

import inspect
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


def _input_count(model: Model) -> int | None:
    """How many inputs it takes, where that can be told before it is opened."""
    from torch import nn

    from leanbeat.deploy.artefact import resolve
    from leanbeat.pipeline.factory import is_reference

    if isinstance(model, nn.Module):
        parameters = inspect.signature(model.forward).parameters.values()
        by_place = (own for own in parameters if own.kind < own.VAR_POSITIONAL)
        return sum(own.default is own.empty for own in by_place) or None
    if is_reference(os.fspath(model)):
        return None
    artefact = resolve(model)
    if artefact.kind == "onnx":
        from leanbeat.deploy.foreign import outline

        return len(outline(artefact.file).inputs) or None
    return len(artefact.card.input_shapes) if artefact.card else None


def _own_objects(model: Model, options: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Take the functions out of `options`, and put files in place of the data that is in memory."""
    from leanbeat.pipeline.data import in_memory

    ready = {name: options.pop(name, None) for name in ("loss", "metric")}
    for name, function in ready.items():
        if function is not None and not callable(function):
            raise ValueError(
                f"{name} is a {type(function).__name__}: give a function of (outputs, y)"
            )
    data = options.get("data")
    for name in ("data", "validation"):
        if not isinstance(options.get(name), str | os.PathLike | None):
            arrays = in_memory.read(options[name], _input_count(model))
            arrays.checked(name)  # so that a message names the argument, and not a temporary file
            options[name] = arrays.save(folder / f"{name}.npz")
    if options.get("validation") is not None and in_memory.can_be_read_again(data):
        count = _input_count(model)
        ready["data_again"] = lambda: in_memory.read(data, count).checked("data")
    return ready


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
        ready = _own_objects(model, options, Path(folder))
        try:
            report = job(kind.from_keywords(options, model=model, **ready))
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
