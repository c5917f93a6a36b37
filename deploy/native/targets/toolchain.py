"""Compiling, archiving and linking for a target, with the compiler in the ziglang package."""

from __future__ import annotations

import importlib.util
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.deploy.native.targets.table import Target

SOURCES = Path(__file__).resolve().parent / "c"
_FLAGS = (
    "-std=c99",
    "-ffp-contract=off",  # so that int8 inputs are rounded as on the host
    "-fno-math-errno",  # so that a square root is one instruction, and needs no libm
    "-fno-stack-protector",
    "-g0",  # debugging information would hold this machine's paths
    "-ffunction-sections",
    "-fdata-sections",
    "-fstack-size-section",
)


class DoesNotFit(LeanbeatError):
    """A program is larger than the memory of the emulated board."""


def find_zig() -> Path:
    package = importlib.util.find_spec("ziglang")
    if not package or not package.origin:
        raise InputError("cross-compiling needs the ziglang package: run `pip install ziglang`")
    return Path(package.origin).with_name("zig")


def _hide_stack_note(path: Path) -> None:
    """Clang always writes this empty section. Newlib has none, and GNU ld warns of a mixture."""
    before, name, after = path.read_bytes().rpartition(b".note.GNU-stack\0")  # the names come last
    if name:
        path.write_bytes(before + b".comment.unused\0" + after)


@dataclass(frozen=True)
class Toolchain:
    target: Target
    sources: Path  # the folder of the engine's C, where every command runs
    work: Path  # an absolute path, of an empty folder for what is built

    def _zig(self, *arguments: str | Path) -> None:
        # Zig's cache does not notice a change to a file that the assembler includes, so only its
        # own libraries are kept from one build to the next.
        environment = os.environ | {"ZIG_LOCAL_CACHE_DIR": str(self.work / "cache")}
        try:
            done = subprocess.run(
                [find_zig(), *arguments],
                cwd=self.sources,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
                check=False,
            )
        except OSError as error:
            raise LeanbeatError(
                f"the compiler does not start ({error.strerror}): install ziglang again"
            ) from error
        if done.returncode == 0:
            return
        lines = done.stderr.strip().splitlines() or [f"status {done.returncode}"]
        cause = next((line for line in lines if "error" in line), lines[-1])
        if "will not fit in region" in done.stderr:
            raise DoesNotFit(f"the program does not fit {self.target.board}: {cause}")
        raise LeanbeatError(
            f"compiling for {self.target.name} failed ({cause[:300]}): check that the disk has "
            "room and that Zig can write its cache, which $ZIG_GLOBAL_CACHE_DIR moves"
        )

    def _cc(self, triple: str, *arguments: str | Path) -> None:
        self._zig("cc", "-target", triple, f"-mcpu={self.target.cpu}", *arguments)

    def compile(self, source: Path) -> Path:
        """C or assembler to an object. `source` is absolute, or within `sources`."""
        built = self.work / f"{source.stem}.o"
        flags: list[str | Path] = [*_FLAGS, *self.target.flags, "-I", ".", "-I", SOURCES]
        if self.target.board:
            # Zig has no libc for it. Without -fhosted, even a copy of four bytes would be a call.
            flags += ["-fhosted", "-I", SOURCES / "include"]
        self._cc(self.target.triple, *flags, "-c", source, "-o", built)
        if self.target.board:
            _hide_stack_note(built)
        return built

    def archive(self, name: str, *objects: Path) -> Path:
        self._zig("ar", "--format=gnu", "rcsD", self.work / name, *objects)
        return self.work / name

    def link_with_libc(self, name: str, *objects: Path) -> Path:
        """The first use for a target builds musl, which is slow; Zig then keeps it."""
        self._cc(self.target.triple, "-O2", "-static", "-s", *objects, "-o", self.work / name)
        return self.work / name

    def link_shared(self, name: str, *objects: Path) -> Path:
        """It names no libc, and so loads into a process of any: memcpy and its like are there."""
        self._cc(
            self.target.triple,
            "-O2",
            "-shared",
            "-nostdlib",
            "-s",
            *objects,
            "-o",
            self.work / name,
        )
        return self.work / name

    def link_with_port(self, name: str, *objects: Path) -> Path:
        """A program that needs only c/port.h, and so does not wait for a libc to be built."""
        triple = self.target.triple.replace("linux-musl", "freestanding-").removesuffix("-")
        layout = []
        if self.target.board:
            parts, script = (f"{self.target.board}.ld", "cortex-m.ld"), self.work / "board.ld"
            script.write_text("".join((SOURCES / part).read_text() for part in parts))
            layout = ["-T", str(script)]
        port = self.compile(SOURCES / ("port_cortex_m.c" if self.target.board else "port_linux.c"))
        self._cc(triple, "-Os", "-static", "-s", *layout, port, *objects, "-o", self.work / name)
        return self.work / name
