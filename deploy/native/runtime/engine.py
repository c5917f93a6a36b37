"""Runs a leanbeat bundle from Python, with NumPy and nothing else.

    from engine import Engine
    logits = Engine()(beats)  # float32 (batch, leads, samples) -> (batch, classes)

The first use compiles the C beside this file, with $CC, cc, gcc, clang or the ziglang package.
"""

from __future__ import annotations

import ctypes
import hashlib
import importlib.util
import json
import os
import platform
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
KERNELS = ("portable", "avx2", "avx512", "avx512-vbmi")
# Without fused multiply-adds of the compiler's choosing, every compiler rounds int8 inputs alike.
FLAGS = ("-std=c99", "-O3", "-ffp-contract=off", "-fPIC", "-shared")
_SLACK = 16  # LB_SLACK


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


def _compile(library: Path) -> None:
    failures = []
    library.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        built = Path(folder).resolve() / library.name
        for compiler in compilers():
            command = [*compiler, *FLAGS, str(HERE / "engine.c"), "-o", str(built)]
            done = subprocess.run(command, capture_output=True, errors="replace", check=False)
            if done.returncode == 0:
                built.replace(library)
                return
            failures.append(f"{compiler[0]} failed: {done.stderr.strip()[-300:]}")
    raise EngineError(
        f"no working C compiler ({'; '.join(failures) or 'none found'}): "
        "install gcc or clang, or run `pip install ziglang`"
    )


def load_library(build_folder: Path) -> ctypes.CDLL:
    """The compiled engine, built into `build_folder` unless these sources already were."""
    sources = b"".join(path.read_bytes() for path in sorted(HERE.glob("*.[ch]")))
    key = hashlib.sha256(sources + repr((FLAGS, platform.libc_ver())).encode()).hexdigest()[:16]
    ending = "dll" if sys.platform == "win32" else "so"
    path = build_folder.resolve() / f"engine-{sys.platform}-{platform.machine()}-{key}.{ending}"
    if not path.is_file():
        try:
            _compile(path)
        except OSError:  # a read-only folder: build for this process alone
            path = Path(tempfile.mkdtemp(prefix="leanbeat-")) / path.name
            _compile(path)
    library = ctypes.CDLL(str(path))
    pointer, size = ctypes.c_void_p, ctypes.c_size_t
    library.lb_check.argtypes = [pointer, size]
    library.lb_explain.restype = ctypes.c_char_p
    library.lb_run.argtypes = [pointer, ctypes.c_int, pointer, pointer, pointer, size]
    library.lb_run.restype = None
    return library


def choose_kernels(library: ctypes.CDLL, wanted: str | None = None) -> str:
    supported = KERNELS[: library.lb_best_kernels() + 1]
    kernels = wanted or os.environ.get("LEANBEAT_KERNELS") or supported[-1]
    if kernels not in supported:
        raise EngineError(f"this CPU has no {kernels!r} kernels: use one of {', '.join(supported)}")
    return kernels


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
        self._scratch, self.outputs = header[5] + _SLACK, header[10]
        if header[2] != checksum or header[8] != np.prod(self.input_shape):
            raise EngineError(
                f"weights.bin and manifest.json in {folder} belong to different models: "
                "copy or export the bundle again"
            )
        self.kernels = choose_kernels(self._library, kernels)

    def __call__(self, beats: np.ndarray) -> np.ndarray:
        beats = np.ascontiguousarray(beats, np.float32)
        if beats.shape[1:] != self.input_shape:
            wanted = ", ".join(map(str, self.input_shape))
            raise ValueError(f"the beats have shape {beats.shape}: give (batch, {wanted})")
        logits = np.empty((len(beats), self.outputs), np.float32)
        scratch = np.empty(self._scratch, np.float32)
        self._library.lb_run(
            self._weights.ctypes.data,
            KERNELS.index(self.kernels),
            scratch.ctypes.data,
            beats.ctypes.data,
            logits.ctypes.data,
            len(beats),
        )
        return logits
