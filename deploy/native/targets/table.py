"""The CPUs that a bundle can be cross-compiled for."""

from __future__ import annotations

from dataclasses import dataclass

from leanbeat.base.errors import InputError

LIBRARY = "libmodel.a"
EXAMPLE = "example"
STREAM = "stream"
PYTHON_LIBRARY = "libmonitor.so"
WEIGHTS_HEADER = "weights.h"


@dataclass(frozen=True)
class Target:
    name: str
    kernels: tuple[str, ...]  # the sets that it can run, each at its number in the engine
    default_kernels: str  # the set that weights are packed for
    triple: str  # as Zig spells it
    cpu: str  # the oldest that the build runs on, as Zig spells it
    flags: tuple[str, ...]
    emulator: str
    package: str  # the Debian package that holds the emulator
    board: str | None = None  # QEMU's machine, for a target with no operating system

    @property
    def firmware(self) -> str:
        return f"{self.board}.elf"

    @property
    def files(self) -> tuple[str, ...]:
        """All that may be written into its folder of a bundle."""
        return LIBRARY, *(
            (WEIGHTS_HEADER, self.firmware) if self.board else (EXAMPLE, STREAM, PYTHON_LIBRARY)
        )

    def kernel_number(self, kernels: str) -> int:
        if kernels == "portable":  # on a Cortex-M, its own instructions take that set's place
            return 0
        if kernels not in self.kernels:
            raise InputError(
                f"{self.name} has no {kernels!r} kernels: use one of {', '.join(self.kernels)}"
            )
        return self.kernels.index(kernels)


_NO_UNWINDING = ("-fno-unwind-tables", "-fno-asynchronous-unwind-tables")
# Enums are short in arm-none-eabi-gcc, whose linker warns of an object that differs.
_CORTEX_M = ("-Os", "-fomit-frame-pointer", "-fshort-enums", *_NO_UNWINDING)
_ALL = (
    Target(
        name="x86-64",
        kernels=("portable", "avx2", "avx-vnni", "avx512", "avx512-vbmi"),
        default_kernels="avx2",
        triple="x86_64-linux-musl",
        cpu="baseline",
        flags=("-O3", "-fPIC"),
        emulator="qemu-x86_64",
        package="qemu-user",
    ),
    Target(
        name="aarch64",
        kernels=("portable", "neon", "neon-dot"),
        default_kernels="neon-dot",
        triple="aarch64-linux-musl",
        cpu="baseline",
        flags=("-O3", "-fPIC"),
        emulator="qemu-aarch64",
        package="qemu-user",
    ),
    Target(
        name="armv7",
        kernels=("portable", "neon"),
        default_kernels="neon",
        triple="arm-linux-musleabihf",
        cpu="cortex_a7+neon",
        flags=("-O3", "-fPIC", *_NO_UNWINDING),
        emulator="qemu-arm",
        package="qemu-user",
    ),
    Target(
        name="cortex-m4",
        kernels=("dsp",),
        default_kernels="portable",
        triple="thumb-freestanding-eabihf",
        cpu="cortex_m4+vfp4d16sp",
        flags=_CORTEX_M,
        emulator="qemu-system-arm",
        package="qemu-system-arm",
        board="mps2-an386",
    ),
    Target(
        name="cortex-m55",
        kernels=("helium",),
        default_kernels="portable",
        triple="thumb-freestanding-eabihf",
        cpu="cortex_m55+mve+fp_armv8d16sp",  # Helium's integer half, and a single-precision FPU
        flags=_CORTEX_M,
        emulator="qemu-system-arm",
        package="qemu-system-arm",
        board="mps3-an547",
    ),
)
TARGETS = {target.name: target for target in _ALL}
MICROCONTROLLERS = tuple(target.name for target in _ALL if target.board)


def find_target(name: str) -> Target:
    if name not in TARGETS:
        raise InputError(f"there is no target {name!r}: use one of {', '.join(TARGETS)}")
    return TARGETS[name]
