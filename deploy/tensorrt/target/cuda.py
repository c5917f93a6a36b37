"""The CUDA runtime, and what every engine needs of it: a stream, pinned buffers and events."""

from __future__ import annotations

import ctypes
import importlib
import math
import sys
import threading
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import numpy as np

from .errors import Absent, Failure


def runtime() -> Any:
    try:
        return importlib.import_module("cuda.bindings.runtime")
    except ImportError as error:
        raise Absent(
            "cuda-bindings is not installed: run `pip install cuda-bindings`, "
            "or `pip install 'cuda-bindings<13'` with a driver for CUDA 12"
        ) from error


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
        raise Absent(
            f"CUDA finds no GPU ({reason}): use a machine with an NVIDIA GPU, whose driver is "
            "no older than the CUDA version of cuda-bindings"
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


class Session(ABC):
    """An engine on a stream of its own: float32 (batch, leads, samples) -> logits."""

    cuda_graph = False  # whether its launches are replayed as one graph

    def __init__(self, output_shape: tuple[int, ...], fixed_batch: int = 0) -> None:
        self.output_shape, self.fixed_batch = output_shape, fixed_batch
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
    def bind(self, shape: tuple[int, ...], beats: int, logits: int) -> None:
        """From now on, beats of this shape are at one device address, and logits at the other."""

    @abstractmethod
    def enqueue(self) -> None:
        """Put the computation on the stream, without waiting for it."""

    def settings(self) -> AbstractContextManager[Any]:
        """Entered around each call, outside the time that is measured."""
        return nullcontext()

    def _stage(self, beats: np.ndarray) -> None:
        if beats.shape != self._shape:
            self._shape = ()
            self.bound.close()
            self._counts = beats.size, len(beats) * math.prod(self.output_shape)
            if any(count > room for count, room in zip(self._counts, self._room, strict=True)):
                room, self._room = tuple(map(max, self._counts, self._room)), (0, 0)
                self._buffers.close()
                self._beats, self._logits = (Buffer(self._buffers, count) for count in room)
                self._room = room[0], room[1]
            self.bind(beats.shape, self._beats.device, self._logits.device)
            self._shape = beats.shape
        self._beats.values[: beats.size] = beats.ravel()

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
            return self._logits.values[: self._counts[1]].reshape(-1, *self.output_shape).copy()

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
