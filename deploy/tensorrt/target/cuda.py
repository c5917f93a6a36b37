"""The CUDA runtime, and what every engine needs of it: a stream, pinned buffers and events."""

from __future__ import annotations

import ctypes
import importlib
import math
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from . import machine
from .errors import Absent, Failure
from .files import input_shapes

_ALIGNMENT = 64  # float32 values: TensorRT wants each tensor on a multiple of 256 bytes


@lru_cache(None)
def runtime() -> Any:
    for name in ("cuda.bindings.runtime", "cuda.cudart"):  # the second is its name up to 12.6
        with suppress(ImportError):
            return importlib.import_module(name)
    fix = machine.this_machine().bindings_fix()
    raise Absent(f"CUDA's Python bindings are not installed: {fix}")


def call(name: str, *arguments: Any) -> Any:
    """The function's result, without its status."""
    status, *results = getattr(runtime(), name)(*arguments)
    if status != 0:
        raise Failure(f"{name} gave {status.name}: check the GPU and its free memory")
    return results[0] if results else None


def describe_gpu() -> dict[str, Any]:
    """Of the current device, which is the first in CUDA_VISIBLE_DEVICES unless it was changed."""
    try:
        status, count = runtime().cudaGetDeviceCount()
        reason = status.name if status != 0 else "" if count else "it counts none"
    except RuntimeError as error:  # some releases raise when there is no driver
        reason = str(error)
    if reason:
        here = machine.this_machine()
        raise Absent(
            here.bindings_misfit()
            or f"CUDA finds no GPU ({reason}), with {here.platform}: use a machine with an NVIDIA "
            "GPU and its driver"
        )
    device, driver = (
        call("cudaGetDeviceProperties", call("cudaGetDevice")),
        call("cudaDriverGetVersion"),
    )
    return {
        "name": device.name.split(b"\0")[0].decode(errors="replace"),
        "compute_capability": f"{device.major}.{device.minor}",
        "memory_bytes": device.totalGlobalMem,
        "driver_cuda": f"{driver // 1000}.{driver % 1000 // 10}",
    }


def owned(stack: ExitStack, make: str, free: str, *arguments: Any) -> Any:
    handle = call(make, *arguments)
    stack.callback(getattr(runtime(), free), handle)
    return handle


class Buffer:
    """So many float32 values on the GPU, and as many in pinned host memory."""

    def __init__(self, stack: ExitStack, count: int) -> None:
        self.device = int(owned(stack, "cudaMalloc", "cudaFree", 4 * count))
        self.host = int(owned(stack, "cudaMallocHost", "cudaFreeHost", 4 * count))
        self.values = np.ctypeslib.as_array((ctypes.c_float * count).from_address(self.host))


class Place(NamedTuple):
    """Of a tensor on the GPU."""

    shape: tuple[int, ...]
    address: int


def _starts(shapes: Sequence[tuple[int, ...]]) -> list[int]:
    """Of tensors that share a buffer, in values; and after them, where the last one ends."""
    starts = [0]
    for shape in shapes[:-1]:
        starts.append(starts[-1] + math.ceil(math.prod(shape) / _ALIGNMENT) * _ALIGNMENT)
    return [*starts, starts[-1] + math.prod(shapes[-1])]


class Session(ABC):
    """An engine on a stream of its own: float32 beats, with any inputs joined, to their rows.

    All the inputs go up in one copy, and all the outputs come down in one.
    """

    cuda_graph = False  # whether its launches are replayed as one graph

    def __init__(
        self,
        inputs: Sequence[tuple[int, ...]],
        outputs: Sequence[tuple[int, ...]],
        fixed_batch: int = 0,
    ) -> None:
        """The shapes are those for one beat."""
        self.inputs, self.outputs, self.fixed_batch = inputs, outputs, fixed_batch
        self._shape: tuple[int, ...] = ()
        self._room = (0, 0)
        self._lock = threading.Lock()  # the buffers hold one call's beats
        lasting, self._buffers, self.bound = ExitStack(), ExitStack(), ExitStack()
        self._lasting = lasting
        flags, kinds = runtime().cudaStreamNonBlocking, runtime().cudaMemcpyKind
        self._up, self._down = kinds.cudaMemcpyHostToDevice, kinds.cudaMemcpyDeviceToHost
        self.stream = int(owned(lasting, "cudaStreamCreateWithFlags", "cudaStreamDestroy", flags))
        self._events = [owned(lasting, "cudaEventCreate", "cudaEventDestroy") for _ in range(2)]
        lasting.push(self._buffers)
        lasting.push(self.bound)  # what holds only for one shape

    def __del__(self) -> None:
        """Newest first, so that no engine outlives its stream. At exit, the driver does it."""
        lasting = vars(self).get("_lasting")
        if lasting is not None and not sys.is_finalizing():
            self.bound.close()
            while vars(self):
                vars(self).popitem()
            lasting.close()

    @abstractmethod
    def bind(self, inputs: list[Place], outputs: list[Place]) -> None:
        """From now on, the tensors have these shapes and addresses."""

    @abstractmethod
    def enqueue(self) -> None:
        """Put the computation on the stream, without waiting for it."""

    def settings(self) -> AbstractContextManager[Any]:
        """Entered around each call, outside the time that is measured."""
        return nullcontext()

    def _lay_out(self, shape: tuple[int, ...]) -> None:
        self._shape = ()
        self.bound.close()
        shapes = input_shapes(shape, self.inputs), [(shape[0], *own) for own in self.outputs]
        starts = [_starts(own) for own in shapes]
        self._counts = [own[-1] for own in starts]
        if any(count > room for count, room in zip(self._counts, self._room)):
            room, self._room = tuple(map(max, self._counts, self._room)), (0, 0)
            self._buffers.close()
            self._beats, self._logits = (Buffer(self._buffers, count) for count in room)
            self._room = room[0], room[1]
        places, self._views = [], []  # for the inputs, and then for the outputs
        for buffer, own, begins in zip((self._beats, self._logits), shapes, starts):
            pairs = list(zip(own, begins))
            places.append([Place(sides, buffer.device + 4 * start) for sides, start in pairs])
            flat = (buffer.values[start : start + math.prod(sides)] for sides, start in pairs)
            self._views.append([values.reshape(shape[0], -1) for values in flat])
        self.bind(*places)
        self._shape = shape

    def _stage(self, beats: np.ndarray) -> None:
        if beats.shape != self._shape:
            self._lay_out(beats.shape)
        joined, start = beats.reshape(len(beats), -1), 0
        for view in self._views[0]:
            view[...], start = joined[:, start : start + view.shape[1]], start + view.shape[1]

    def _upload(self) -> None:
        beats, size = self._beats, 4 * self._counts[0]
        call("cudaMemcpyAsync", beats.device, beats.host, size, self._up, self.stream)

    def _download(self) -> None:
        logits, size = self._logits, 4 * self._counts[1]
        call("cudaMemcpyAsync", logits.host, logits.device, size, self._down, self.stream)

    def __call__(self, beats: np.ndarray) -> np.ndarray:
        with self._lock, self.settings():
            self._stage(beats)
            self._upload()
            self.enqueue()
            self._download()
            call("cudaStreamSynchronize", self.stream)
            return np.concatenate(self._views[1], axis=1)

    def time_us(self, beats: np.ndarray, copies: bool) -> float:
        """Of one call, by the GPU's clock: from pinned memory and back, or on the GPU alone."""
        start, end = self._events
        with self._lock, self.settings():
            self._stage(beats)
            if not copies:
                self._upload()
                call("cudaStreamSynchronize", self.stream)
            call("cudaEventRecord", start, self.stream)
            if copies:
                self._upload()
            self.enqueue()
            if copies:
                self._download()
            call("cudaEventRecord", end, self.stream)
            call("cudaEventSynchronize", end)
            return 1e3 * call("cudaEventElapsedTime", start, end)
