"""Runs a leanbeat bundle from Python, with NumPy and nothing else.

    from engine import Engine
    logits = Engine()(beats)  # float32 (batch, leads, samples) -> (batch, classes)

The first use compiles the C beside this file, with $CC, cc, gcc, clang or the ziglang package.
"""

from __future__ import annotations

import contextlib
import ctypes
import errno
import functools
import hashlib
import importlib.util
import json
import math
import os
import platform
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

# Without fused multiply-adds of the compiler's choosing, every compiler rounds int8 inputs alike.
FLAGS = ("-std=c99", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fPIC", "-shared")
_ENDING = ".dll" if sys.platform == "win32" else ".so"
_FULL = (errno.ENOSPC, errno.EDQUOT)
_ELSEWHERE = "use another folder (for leanbeat's own cache, set LEANBEAT_CACHE)"


class EngineError(Exception):
    """The engine cannot be built, or the bundle cannot be used."""


def compilers() -> list[list[str]]:
    """The C compilers at hand, in the order to try them."""
    named = [shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]]
    found = [command for command in named if command and shutil.which(command[0])]
    zig = importlib.util.find_spec("ziglang")
    if zig and zig.origin:
        found.append([str(Path(zig.origin).with_name("zig")), "cc", "-mcpu=baseline"])
    return found


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def source_digest(folder: Path) -> str:
    """Of all the C within a folder."""
    return _digest(b"".join(path.read_bytes() for path in sorted(folder.rglob("*.[ch]"))))


def _compile(source: Path, folder: Path, name: str) -> Path:
    """The library's own digest ends its name, so that a damaged one is known."""
    failures = []
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built = Path(scratch, name + _ENDING)
        for compiler in compilers():
            command = [*compiler, *FLAGS, "-x", "c", str(source), "-o", str(built), "-lm"]
            done = subprocess.run(command, capture_output=True, errors="replace", check=False)
            if done.returncode == 0:
                return built.replace(folder / f"{name}-{_digest(built.read_bytes())}{_ENDING}")
            for code in _FULL:
                if os.strerror(code) in done.stderr:
                    raise OSError(code, os.strerror(code))
            failures.append(f"{compiler[0]} failed: {done.stderr.strip()[-300:]}")
    raise EngineError(
        f"no working C compiler ({'; '.join(failures) or 'none found'}): "
        "install gcc or clang, or run `pip install ziglang`"
    )


def _compiled(folder: Path, name: str) -> Path | None:
    """An earlier build. One that is cut short would crash the process as it loads, so it goes."""
    for path in folder.glob(f"{name}-*{_ENDING}"):
        with contextlib.suppress(OSError):
            if path.stem.endswith(_digest(path.read_bytes())):
                return path
            path.unlink()
    return None


@functools.cache
def build(source: Path, included: Path, build_folder: Path) -> ctypes.CDLL:
    """`source` as a library in `build_folder`, compiled again if it or `included`'s C changes."""
    key = repr((source.read_bytes(), source_digest(included), FLAGS, platform.libc_ver()))
    name = f"{source.stem}-{sys.platform}-{platform.machine()}-{_digest(key.encode())}"
    folder = build_folder.resolve()
    try:
        path = _compiled(folder, name) or _compile(source, folder, name)
    except OSError as error:
        if error.errno in _FULL:
            raise EngineError(
                f"there is no room to compile into {folder} ({error.strerror}): free some space "
                f"on its disk and on that of {tempfile.gettempdir()}, or {_ELSEWHERE}"
            ) from error
        # A read-only folder: build for this process alone.
        path = _compile(source, Path(tempfile.mkdtemp(prefix="leanbeat-")), name)
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        noexec = hasattr(os, "ST_NOEXEC") and os.statvfs(path).f_flag & os.ST_NOEXEC
        cause = "its file system is mounted noexec" if noexec else error
        raise EngineError(
            f"no code can be loaded from {path.parent} ({cause}): {_ELSEWHERE}"
        ) from error


HERE = Path(__file__).resolve().parent
KERNELS = ("portable", "avx2", "avx512", "avx512-vbmi", "neon", "neon-dot")
_SIZES = 21  # LB_SIZES
_address = ctypes.addressof  # with the next, quicker than NumPy's way
_first_byte: Any = ctypes.c_char.from_buffer


class _Call(ctypes.Structure):
    """lb_call"""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("weights", "scratch", "input", "output")),
        ("kernels", ctypes.c_int),
    ]


def load_library(build_folder: Path) -> ctypes.CDLL:
    library = build(HERE / "internal/engine_source.h", HERE, build_folder)
    pointer, size = ctypes.c_void_p, ctypes.c_size_t
    library.lb_check.argtypes = [pointer, size]
    library.lb_explain.restype = ctypes.c_char_p
    library.lb_kernels_name.restype = ctypes.c_char_p
    library.lb_scratch.argtypes, library.lb_scratch.restype = [pointer, size], size
    library.lb_run_length.argtypes = [pointer, ctypes.c_int, pointer, pointer, size, pointer, size]
    return library


def supported_kernels(library: ctypes.CDLL) -> list[str]:
    """Those that this CPU can run, in the order of their numbers."""
    return [library.lb_kernels_name(n).decode() for n in range(library.lb_best_kernels() + 1)]


def choose_kernels(library: ctypes.CDLL, wanted: str | None = None) -> str:
    supported = supported_kernels(library)
    kernels = wanted or os.environ.get("LEANBEAT_KERNELS") or supported[-1]
    if kernels not in supported:
        raise EngineError(f"this CPU has no {kernels!r} kernels: use one of {', '.join(supported)}")
    return kernels


def join(inputs: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """A model's several inputs, back to back for each beat."""
    arrays = [np.asarray(array, np.float32) for array in inputs]
    given = [array.shape for array in arrays]
    if given != [(*given[0][:1], *shape) for shape in shapes] or not given[0]:
        raise ValueError(f"the inputs have shapes {given}: give a batch of each of {list(shapes)}")
    rows = [array.reshape(len(array), 1, math.prod(array.shape[1:])) for array in arrays]
    return np.concatenate(rows, axis=2)


class Engine:
    """The model in `folder`. Several threads may call one engine at once.

    `kernels` is one of KERNELS; by default $LEANBEAT_KERNELS, or the best that the CPU has.
    """

    def __init__(
        self,
        folder: str | Path = HERE,
        kernels: str | None = None,
        build_folder: Path = HERE / "build",
    ) -> None:
        folder = Path(folder)
        try:
            self.manifest = json.loads((folder / "manifest.json").read_bytes())
            self.input_shape = tuple(int(side) for side in self.manifest["input_shape"])
            inputs = self.manifest.get("inputs", [{"shape": self.input_shape}])
            self.input_shapes = tuple(tuple(map(int, own["shape"])) for own in inputs)
            checksum = self.manifest["checksum"]
            self._weights = np.fromfile(folder / "weights.bin", np.uint8)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise EngineError(
                f"{folder} is not a whole bundle ({error}): copy or export it again"
            ) from error
        self._library = load_library(build_folder)
        status = self._library.lb_check(self._weights.ctypes.data, self._weights.size)
        if status:
            reason = self._library.lb_explain(status).decode()
            raise EngineError(f"{folder / 'weights.bin'}: {reason}")
        header = struct.unpack_from("<11I", self._weights.data)  # lb_header
        self.outputs, self._any_length = header[10], False
        leads, samples = header[8], 0
        if (
            header[1] >= 3
            and header[4]
            and (first := self._weights[44:68].view("<u4"))[0] == _SIZES
        ):
            self._any_length, (leads, samples) = True, first[4:].tolist()
        sizes = (math.prod(self.input_shape), sum(map(math.prod, self.input_shapes)))
        if (
            header[2] != checksum
            or len(self.input_shape) != 2
            or sizes != (header[8], header[8])
            or (self._any_length and self.input_shape != (leads, samples))
        ):
            raise EngineError(
                f"weights.bin and manifest.json in {folder} belong to different models: "
                "copy or export the bundle again"
            )
        self.kernels = choose_kernels(self._library, kernels)
        self._numbers = {name: n for n, name in enumerate(supported_kernels(self._library))}
        self._address = self._weights.ctypes.data
        self._idle: list[tuple[int, int, np.ndarray]] = []  # samples, address and scratch
        self._calls: list[tuple[Any, ...]] = []  # likewise idle: see _new_call

    def __call__(self, beats: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """A model with several inputs takes an array for each."""
        if others:
            beats = join((beats, *others), self.input_shapes)
        return self.run_contiguous(np.require(beats, np.float32, ("C", "W", "E", "A")))

    def _new_call(self) -> tuple[Any, ...]:
        """An lb_call and a pointer to it, then the arrays that it points to."""
        scratch = self._library.lb_scratch(self._address, self.input_shape[1])
        shapes = (scratch, (1, *self.input_shape), (1, self.outputs))
        arrays = [np.zeros(shape, np.float32) for shape in shapes]
        call = _Call(self._address, *(array.ctypes.data for array in arrays))
        return call, ctypes.byref(call), *arrays

    def run_finite(self, beat: np.ndarray) -> np.ndarray | None:
        """The quickest way to run a batch of one. None if it holds NaN or infinity."""
        try:
            own = self._calls.pop()
        except IndexError:
            own = self._new_call()
        call, pointer, _, given, logits = own
        call.kernels, given[...] = self._numbers[self.kernels], beat
        result = logits.copy() if self._library.lb_run_finite(pointer) else None
        self._calls.append(own)
        return result

    def _refuse(self, shape: tuple[int, ...]) -> ValueError:
        leads, samples = self.input_shape
        wanted = "32 to 65536" if self._any_length else samples
        return ValueError(f"the beats have shape {shape}: give (batch, {leads}, {wanted})")

    def run_contiguous(self, beats: np.ndarray) -> np.ndarray:
        """Of beats that are contiguous, writable float32 already."""
        shape = beats.shape
        if shape[1:] != self.input_shape and not (
            self._any_length and len(shape) == 3 and shape[1] == self.input_shape[0]
        ):
            raise self._refuse(shape)
        logits = np.empty((shape[0], self.outputs), np.float32)
        if not shape[0]:
            return logits
        try:
            room = self._idle.pop()  # in one step, so that no two threads get the same
        except IndexError:
            room = (0, 0, logits)
        if room[0] < shape[2]:
            scratch = np.zeros(self._library.lb_scratch(self._address, shape[2]), np.float32)
            room = (shape[2], scratch.ctypes.data, scratch)
        if (
            not room[2].size
            or not shape[2]
            or self._library.lb_run_length(
                self._address,
                self._numbers[self.kernels],
                room[1],
                _address(_first_byte(beats)),
                shape[2],
                _address(_first_byte(logits)),
                shape[0],
            )
        ):
            raise self._refuse(shape)
        self._idle.append(room)
        return logits
