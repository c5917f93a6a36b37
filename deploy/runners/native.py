"""A bundle, run by the native engine.

Only the bundle's weights and manifest are read. The C that runs them is this package's own copy,
so opening a bundle from elsewhere never compiles or runs code of its own.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.base.compiling import EngineError
from leanbeat.base.errors import InputError
from leanbeat.base.files import cache_folder
from leanbeat.deploy.native.bundle import read_manifest
from leanbeat.deploy.native.packing import records
from leanbeat.deploy.native.runtime import engine
from leanbeat.deploy.runner import Call, Runner


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except EngineError as error:
        raise InputError(str(error)) from error


def best_kernels() -> str:
    """The kernels that will run here. It builds the engine, so it finds a missing compiler."""
    with _as_input_error():
        return engine.choose_kernels(engine.load_library(cache_folder() / "engine"))


def supported_kernels() -> list[str]:
    with _as_input_error():
        return engine.supported_kernels(engine.load_library(cache_folder() / "engine"))


def _in_todays_format(weights: bytes) -> bytes:
    if not records.is_earlier(weights):
        return weights
    # Imported here, so that running any other bundle does not load the compiler.
    from leanbeat.deploy.native.earlier.convert import convert

    return convert(weights).weights


class NativeRunner(Runner):
    def __init__(self, folder: Path, threads: int, kernels: str | None = None) -> None:
        card = read_manifest(folder).card
        with _as_input_error():
            self._engine = engine.Engine(
                folder, kernels, cache_folder() / "engine", _in_todays_format
            )
        self._threads = threads
        self._pool = os.getpid(), ThreadPoolExecutor(threads)  # which starts them when used
        super().__init__(card, self._engine.input_shape, 0, self._engine.input_shapes)
        self.output_shapes = self._engine.output_shapes
        gives_rows = self.output_shapes in ((), ((self._engine.outputs,),))
        self._one = (1, *self.input_shape) if gives_rows else None  # the shape with a short cut

    def __call__(self, beats: np.ndarray, *others: np.ndarray) -> Any:
        usual = type(beats) is np.ndarray and beats.shape == self._one and beats.dtype.char == "f"
        logits = self._engine.run_finite(beats) if usual and not others else None
        return super().__call__(beats, *others) if logits is None else logits

    def _bind(self, batch: int) -> Call:
        """Its rows, as the peers give theirs in a benchmark."""
        return self._engine.bind_one() if batch == 1 else self._run

    def _run(self, beats: np.ndarray) -> np.ndarray:
        if self._threads == 1 or len(beats) == 1:
            return self._engine.run_contiguous(beats)
        if self._pool[0] != os.getpid():  # a forked child has the pool, and none of its threads
            self._pool = os.getpid(), ThreadPoolExecutor(self._threads)
        shares = np.array_split(beats, min(self._threads, len(beats)))
        return np.concatenate(list(self._pool[1].map(self._engine.run_contiguous, shares)))
