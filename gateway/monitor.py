"""`leanbeat.Monitor`: the monitor of every bundle, with any of leanbeat's models."""

from __future__ import annotations

import functools
import os
from pathlib import Path
from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.ecg.monitor import live
from leanbeat.gateway import chain
from leanbeat.gateway import run as gateway
from leanbeat.train.recipes import MODELS


def _changed_at(name: str) -> tuple[object, ...]:
    """Tells a model's files from those that stood there before, or in another working folder."""
    path = Path(name).expanduser()
    if name in MODELS or not path.exists():
        return ()
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    return path.resolve(), *(file.stat().st_mtime_ns for file in files if file.is_file())


@functools.lru_cache(8)
def _shared(name: str, _version: tuple[object, ...]) -> live.Classifier:
    model = gateway.open_model(name)
    gateway.check_model(model)
    return chain.classifier(model.runner(), model.described())


class Monitor(live.BaseMonitor):
    __doc__ = f"""{live.BaseMonitor.__doc__}
    `model` is a name or a path. All monitors share one copy of it.
    """

    @staticmethod
    def _open(model: Any) -> live.Classifier:
        if not isinstance(model, str | os.PathLike | None):
            raise InputError(f"model is a {type(model).__name__}: give a name or a path")
        name = gateway.DEFAULT_MODEL if model is None else os.fspath(model)
        return _shared(name, _changed_at(name))
