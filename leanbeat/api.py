"""The compressing commands as functions.

Each takes the options of its command, with underscores for hyphens, and returns the report that
`--json` prints. `model` may also be any `nn.Module` over (batch, leads, samples), which is left as
it is, and `data` a pair of arrays, (windows, labels). Bad input raises ValueError.
"""

from __future__ import annotations

import importlib
import json
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import nn

    Model = nn.Module | str | os.PathLike[str]


def _words(name: str, value: Any) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    if value is None or isinstance(value, bool):
        return [flag] * bool(value)
    return [f"{flag}={','.join(map(str, value)) if isinstance(value, tuple | list) else value}"]


def _as_file(data: tuple[Any, ...] | list[Any], folder: str) -> Path:
    import numpy as np

    arrays = [np.asarray(a.detach().cpu() if hasattr(a, "detach") else a) for a in data]
    if len(arrays) not in (2, 3):
        raise ValueError("give data as (windows, labels), or (windows, labels, records)")
    arrays[1:] = [array.astype(str) if array.dtype == object else array for array in arrays[1:]]
    named: dict[str, Any] = dict(zip(("x", "y", "records"), arrays, strict=False))
    np.savez(Path(folder, "data.npz"), **named)
    return Path(folder, "data.npz")


def _run(command: str, model: Model, options: dict[str, Any]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        from torch import nn

        from leanbeat.cli.arguments import parse
        from leanbeat.console import progress

        if isinstance(options.get("data"), tuple | list):
            options["data"] = _as_file(options["data"], folder)
        if not isinstance(model, nn.Module | str | os.PathLike):
            raise ValueError(
                f"model is a {type(model).__name__}: give an nn.Module, a name or a path"
            )
        words = [word for pair in options.items() for word in _words(*pair)]
        args = parse([command, "--model=-", *words])
        args.model = model if isinstance(model, nn.Module) else os.fspath(model)
        try:
            report = importlib.import_module(f"leanbeat.cli.commands.{command}").run(args)
            return dict(json.loads(json.dumps(report)))  # with lists where it has tuples
        finally:
            progress.close()


def prune(model: Model, **options: Any) -> dict[str, Any]:
    """`leanbeat prune`, as in `prune(network, ratio=0.5, pattern="channel", data=(x, y))`."""
    return _run("prune", model, options)


def quantize(model: Model, **options: Any) -> dict[str, Any]:
    """`leanbeat quantize`, as in `quantize(network, qat=True, data=(x, y), out="runs/int8")`."""
    return _run("quantize", model, options)


def distill(model: Model, **options: Any) -> dict[str, Any]:
    """`leanbeat distill`, as in `distill(network, width=0.5, data=(x, y))`."""
    return _run("distill", model, options)


def shrink(model: Model, **options: Any) -> dict[str, Any]:
    """`leanbeat shrink`, as in `shrink(network, max_bytes="64k", data=(x, y))`. Check `fits`."""
    return _run("shrink", model, options)
