"""Compiling C into a library, once, and loading it.

A bundle's loader must stand alone, so this file is copied into it, and imports nothing of ours.
"""

from __future__ import annotations

import contextlib
import ctypes
import errno
import functools
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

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
