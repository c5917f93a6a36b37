"""MATLAB files. Version 7.3 is HDF5 and is read in blocks; older ones are loaded whole."""

from __future__ import annotations

import math
import re
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.ecg.recordings.formats.arrays import MAX_SIGNALS, Contents
from leanbeat.ecg.recordings.signal import MAX_LOADED_BYTES, Request, Signal

MAX_BYTES = MAX_LOADED_BYTES  # of a file before version 7.3, unpacked
HDF5_MAGIC = re.compile(rb"MATLAB 7\.3|\x89HDF")
# Version 4 has no signature: it opens with a type, two sizes, a flag and the length of a name.
MAGIC = re.compile(rb"MATLAB.{120}(IM|MI)|[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0.\0\0\0", re.DOTALL)
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_MAX_CHUNK_BYTES = 2**27


def _check_size(request: Request, size: int) -> None:
    if size > MAX_BYTES:
        raise request.refusal(
            f"holds over {MAX_BYTES // 10**6} MB, and only version 7.3 can be read in parts: "
            "save it with -v7.3"
        )


def _check_matrix(body: memoryview, order: str) -> None:
    """SciPy trusts the types and sizes in a matrix, and wrong ones crash the interpreter."""
    parts, start = [], 0
    while start < len(body):
        kind, size = struct.unpack_from(f"{order}II", body, start)
        small = kind >> 16  # up to four bytes share the tag
        part = body[start + 4 :][:small] if small else body[start + 8 :][:size]
        parts.append((kind & 0xFFFF, part))
        if len(part) != (small or size) or kind & 0xFFFF not in (*_PLAIN_TYPES, _MATRIX):
            raise ValueError("a damaged element")
        start += 8 if small else 8 + size + -size % 8
    for kind, part in parts:
        if kind == _MATRIX:
            _check_matrix(part, order)
    if not parts:
        return
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    group, plain = flags & 0xFF, [kind != _MATRIX for kind, _ in parts]
    if group == 17:  # an opaque object, which has no shape
        return
    cells = math.prod(np.frombuffer(parts[1][1], f"{order}i4").tolist())
    arrays = 3 + (3 if group == 5 else 1) + bool(flags & 0x800)  # 5 is sparse, 0x800 complex
    sound = len(parts) == arrays and all(plain) if 4 <= group <= 15 else all(plain[:3])
    if not sound or (group != 5 and not 0 <= cells <= len(body)):
        raise ValueError("a damaged matrix")


def _check_variables(request: Request, path: Path) -> None:
    with path.open("rb") as stream:
        order = "<" if stream.read(128).endswith(b"IM") else ">"
        total = 0
        while tag := stream.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            body = stream.read(min(size, MAX_BYTES))
            if kind == _COMPRESSED:
                unpacker = zlib.decompressobj()
                kind, size = struct.unpack(f"{order}II", unpacker.decompress(body, 8))
                _check_size(request, total + size)
                body = unpacker.decompress(unpacker.unconsumed_tail, size + 1)
            if kind != _MATRIX or not 0 < size == len(body):
                raise ValueError("a damaged variable")
            total += size
            _check_matrix(memoryview(body), order)


def _add(contents: Contents, name: str, value: Any) -> None:
    if isinstance(value, dict):
        for key, inner in value.items():
            _add(contents, f"{name}.{key}".lstrip("."), inner)
    elif isinstance(value, str | int | float | np.ndarray) and not name.startswith("__"):
        array = np.asarray(value)
        if array.dtype.kind in "fiu":
            contents.add_sliced(name, array)
        elif array.size <= MAX_SIGNALS and all(isinstance(cell, str) for cell in array.flat):
            contents.texts[name] = [str(cell) for cell in array.flat]


def read(request: Request, path: Path) -> Signal:
    from scipy.io import matlab

    _check_size(request, path.stat().st_size)
    with path.open("rb") as stream:
        if matlab.matfile_version(stream)[0]:
            _check_variables(request, path)
        variables = matlab.loadmat(stream, simplify_cells=True)
    contents = Contents()
    _add(contents, "", variables)
    return contents.signal(request)


def read_hdf5(request: Request, path: Path) -> Signal:
    import h5py

    contents, file = Contents(), h5py.File(path, "r", locking=False)

    def text(node: Any) -> str:
        return "".join(map(chr, node[()].ravel()[:100])) if node.size <= 1000 else ""

    def add(place: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or place.startswith("#") or node.external:
            return
        if node.is_virtual or math.prod(node.chunks or ()) * node.dtype.itemsize > _MAX_CHUNK_BYTES:
            return
        name, group = place.replace("/", "."), node.attrs.get("MATLAB_class")
        if "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
            return
        if group == b"char":
            contents.texts[name] = [text(node)]
        elif group == b"cell" and node.size <= MAX_SIGNALS:
            cells = [file[reference] for reference in node[()].flat]
            if all(cell.attrs.get("MATLAB_class") == b"char" for cell in cells):
                contents.texts[name] = [text(cell) for cell in cells]
        elif node.dtype.kind in "fiu" and group != b"logical":
            contents.add_sliced(name, node)

    file.visititems(add)  # the file closes with the last of its datasets
    return contents.signal(request)
