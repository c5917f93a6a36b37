"""`.npy` and `.npz` files, read in blocks: the pages of a memory map would stay resident."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from leanbeat.ecg.recordings.foreign import zip_refusal
from leanbeat.ecg.recordings.formats.arrays import MAX_SIGNALS, STEP, Contents
from leanbeat.ecg.recordings.signal import Request, Signal

_MAX_ROW_BYTES = 8 * MAX_SIGNALS

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def _add(request: Request, contents: Contents, name: str, opener: Opener) -> bool:
    """Whether the array is plain, and not pickled."""
    with opener() as stream:
        major, _ = np.lib.format.read_magic(stream)
        formats = {1: np.lib.format.read_array_header_1_0}
        shape, fortran, dtype = formats.get(major, np.lib.format.read_array_header_2_0)(stream)
        start, size = stream.tell(), math.prod(shape)
        if dtype.hasobject or dtype.itemsize > _MAX_ROW_BYTES:
            return not dtype.hasobject
        if dtype.kind in "US" and size <= MAX_SIGNALS:
            texts = np.frombuffer(stream.read(size * dtype.itemsize), dtype)
            contents.texts[name] = texts.astype(str).tolist()
    shape = (shape[::-1] if fortran else shape) or (1,)

    def read(part: str, axis: int, place: int) -> Iterator[np.ndarray]:
        if fortran:
            axis = len(shape) - 1 - axis
        samples, width = shape[axis], math.prod(shape[axis + 1 :])
        with opener() as stream:
            stream.seek(start + (place * samples * dtype.itemsize if width == 1 else 0))
            for done in range(0, samples, STEP):
                wanted = min(STEP, samples - done)
                content = stream.read(wanted * width * dtype.itemsize)
                rows = len(content) // (width * dtype.itemsize)
                block = np.frombuffer(content, dtype, rows * width)[place % width :: width]
                yield block[part] if part else block
                if rows < wanted:
                    request.warn(f"is cut short: {done + rows:,} of {samples:,} samples are there")
                    return

    for part in dtype.names or ("",):
        if (dtype[part] if part else dtype).kind in "fiu":
            contents.add(part or name, shape[::-1] if fortran else shape, partial(read, part))
    return True


def _signal(request: Request, openers: dict[str, Opener]) -> Signal:
    contents = Contents()
    plain = [_add(request, contents, name, opener) for name, opener in openers.items()]
    if not contents.columns and not all(plain):
        raise request.refusal(
            "holds pickled objects, which could run code and are never loaded: save plain arrays"
        )
    return contents.signal(request)


def read_array(request: Request, path: Path) -> Signal:
    return _signal(request, {"": lambda: path.open("rb")})


def read_archive(request: Request, path: Path) -> Signal:
    @contextmanager
    def member(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
            yield stream

    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if not (names := [name for name in members if name.endswith(".npy")]):
        raise request.refusal(zip_refusal(members))
    if len(names) > MAX_SIGNALS:
        raise request.refusal(f"holds over {MAX_SIGNALS} arrays: save the ECG on its own")
    return _signal(request, {name.removesuffix(".npy"): partial(member, name) for name in names})
