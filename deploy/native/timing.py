"""Each layer's time in the engine, and the limits that this machine sets on it."""

from __future__ import annotations

import ctypes
import time
from pathlib import Path

import numpy as np

from leanbeat.base.compiling import EngineError, build
from leanbeat.base.errors import InputError
from leanbeat.base.files import cache_folder
from leanbeat.deploy.native.earlier.convert import convert
from leanbeat.deploy.native.packing import records
from leanbeat.deploy.native.runtime import engine

_READING, _FLOATS, _BYTES = range(3)  # the kinds of probe.c
_LEAST_BYTES = 4096


class Stopwatch:
    def __init__(self, kernels: str) -> None:
        folder, pointer, size = cache_folder() / "engine", ctypes.c_void_p, ctypes.c_size_t
        self._engine = engine.load_library(folder)
        self._probes = build(Path(__file__).with_name("probe.c"), engine.HERE, folder)
        self._kernels = engine.kernel_numbers(self._engine)[kernels]
        self._engine.lb_run_timed.argtypes = [pointer, ctypes.c_int, *[pointer] * 5]
        self._probes.lb_probe.argtypes = [ctypes.c_int, ctypes.c_int, pointer, size]
        self._probes.lb_probe.restype = size

    def layers_ns(self, weights: bytes, beats: np.ndarray, seconds: float) -> np.ndarray:
        """(runs, layers), going round the beats. Each time includes one reading of the clock."""
        if records.is_earlier(weights):
            try:
                converted = convert(weights)
            except EngineError as error:
                raise InputError(str(error)) from error
            times = self.layers_ns(converted.weights, beats, seconds)
            return np.add.reduceat(times, converted.firsts, axis=1)
        stored = engine.aligned(weights)
        if status := self._engine.lb_check(stored.ctypes.data, stored.size):
            raise InputError(self._engine.lb_explain(status).decode())
        header = records.Header.read(weights)
        beats = np.ascontiguousarray(beats, np.float32).reshape(len(beats), header.input_size)
        room = np.zeros(header.scratch + 16, np.float32)
        logits = np.empty(header.output_size, np.float32)
        clock = ctypes.cast(self._probes.lb_nanoseconds, ctypes.c_void_p)
        runs: list[np.ndarray] = []
        deadline = time.perf_counter() + seconds
        while len(runs) < 10 or time.perf_counter() < deadline:
            ticks, beat = np.empty(header.layers + 1, np.int64), beats[len(runs) % len(beats)]
            arrays = (array.ctypes.data for array in (room, beat, logits))
            self._engine.lb_run_timed(
                stored.ctypes.data, self._kernels, *arrays, clock, ticks.ctypes.data
            )
            runs.append(ticks)
        return np.diff(runs[1:], axis=1)

    def _per_second(self, kind: int, size: int, count: int) -> float:
        data = np.ones(max(size, _LEAST_BYTES) // 4 + 16, np.float32)
        data = data[-data.ctypes.data % 64 // 4 :]
        best, address, deadline = 0.0, data.ctypes.data, time.perf_counter() + 0.1
        while not best or time.perf_counter() < deadline:
            data[:128] = 1
            start = time.perf_counter()
            done = self._probes.lb_probe(self._kernels, kind, address, count)
            best = max(best, done / (time.perf_counter() - start))
        return best

    def bytes_per_s(self, size: int) -> float:
        """Of reading `size` bytes again and again, from whichever cache holds that many."""
        size = max(size, 256 << 10)  # or the call would take as long as the reading
        return self._per_second(_READING, size, size)

    def multiply_adds_per_s(self, of_bytes: bool) -> float:
        return self._per_second(_BYTES if of_bytes else _FLOATS, 0, 1 << 24)
