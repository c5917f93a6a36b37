"""Compiling C into a library, once, and loading it.

A bundle's loader must stand alone, so this file is copied into it, and imports nothing of ours.
"""

from __future__ import annotations

import ctypes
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


def _compile(source: Path, library: Path) -> None:
    failures = []
    library.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        built = Path(folder).resolve() / library.name
        for compiler in compilers():
            command = [*compiler, *FLAGS, str(source), "-o", str(built), "-lm"]
            done = subprocess.run(command, capture_output=True, errors="replace", check=False)
            if done.returncode == 0:
                built.replace(library)
                return
            failures.append(f"{compiler[0]} failed: {done.stderr.strip()[-300:]}")
    raise EngineError(
        f"no working C compiler ({'; '.join(failures) or 'none found'}): "
        "install gcc or clang, or run `pip install ziglang`"
    )


@functools.cache
def build(source: Path, included: Path, build_folder: Path) -> ctypes.CDLL:
    """`source` as a library in `build_folder`, compiled again if it or `included`'s C changes."""
    sources = b"".join(path.read_bytes() for path in (source, *sorted(included.glob("*.[ch]"))))
    key = hashlib.sha256(sources + repr((FLAGS, platform.libc_ver())).encode()).hexdigest()[:16]
    ending = "dll" if sys.platform == "win32" else "so"
    path = (
        build_folder.resolve() / f"{source.stem}-{sys.platform}-{platform.machine()}-{key}.{ending}"
    )
    if not path.is_file():
        try:
            _compile(source, path)
        except OSError:  # a read-only folder: build for this process alone
            path = Path(tempfile.mkdtemp(prefix="leanbeat-")) / path.name
            _compile(source, path)
    return ctypes.CDLL(str(path))
