"""Cores with no FPU. They are no `--target`, but the plain integer kernels are tested on them."""

from __future__ import annotations

from dataclasses import replace

from leanbeat.deploy.native.targets.table import TARGETS, Target

# It runs on the M4's board, which the port makes fault on unaligned accesses as an M0+ does.
CORTEX_M0_PLUS = replace(
    TARGETS["cortex-m4"],
    name="cortex-m0plus",
    kernels=("portable",),
    triple="thumb-freestanding-eabi",
    cpu="cortex_m0plus",
)
RV32 = Target(
    name="rv32imc",
    kernels=("portable",),
    default_kernels="portable",
    triple="riscv32-linux-musl",
    cpu="generic_rv32+m+c",
    flags=("-Os",),
    emulator="qemu-riscv32",
    package="qemu-user",
)
