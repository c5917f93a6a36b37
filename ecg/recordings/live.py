"""Samples from a pipe, as they arrive."""

from __future__ import annotations

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.ecg.recordings.signal import Request, Signal
from leanbeat.ecg.recordings.text.reader import read_pipe

_BINARY: dict[str, np.dtype] = {"int16": np.dtype("<i2"), "float32": np.dtype("<f4")}


def _arrivals(stream: BinaryIO) -> Iterator[bytes]:
    read = getattr(stream, "read1", stream.read)  # a buffered `read` waits for all it asks for
    while content := read(2**16):
        yield content


def _binary(request: Request, stream: BinaryIO, dtype: np.dtype) -> Iterator[np.ndarray]:
    held = b""
    for content in _arrivals(stream):
        held += content
        whole = len(held) // dtype.itemsize
        yield np.frombuffer(held, dtype, whole)
        held = held[whole * dtype.itemsize :]
    if held:
        request.warn("ends in the middle of a sample, which is left out")


def live_signal(
    stream: BinaryIO, fs_hz: float | None, lead: str | None = None, encoding: str = "text"
) -> Signal:
    """`encoding` is text, or little-endian int16 or float32. The blocks can be read once."""
    request = Request("the input", fs_hz, lead)
    if encoding == "text":
        with request.blaming():
            return read_pipe(request, _arrivals(stream))
    if (dtype := _BINARY.get(encoding)) is None:
        raise InputError(f"the encoding is {encoding!r}: give text, {' or '.join(_BINARY)}")
    return request.signal(
        request.rate(None), "", None, None, lambda: _binary(request, stream, dtype)
    )
