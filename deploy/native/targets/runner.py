"""A cross-compiled build, run to check its logits. How long that takes says nothing."""

from __future__ import annotations

import struct

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.deploy.native.targets.build import Build
from leanbeat.deploy.native.targets.machine import Machine
from leanbeat.deploy.runner import BATCH, Runner

_BEST = -1  # for a kernel number
# A run is taken to hang when it falls far behind the slowest emulator.
_START_S, _MULTIPLY_ADDS_PER_S = 60, 1e6
_CHECKED_MULTIPLY_ADDS, _FEWEST_CHECKED = 5e8, 2


def time_limit_s(multiply_adds: float) -> int:
    return round(_START_S + multiply_adds / _MULTIPLY_ADDS_PER_S)


def beats_to_check(build: Build) -> int:
    """How many beats an emulator gets through without keeping an export waiting."""
    affordable = int(_CHECKED_MULTIPLY_ADDS / max(1, build.manifest.executed_multiply_adds))
    return min(max(affordable, _FEWEST_CHECKED), BATCH)


class TargetRunner(Runner):
    """Runs `build` on this CPU if it can, or else under QEMU; always there if `cpu` is named.

    `kernels` is a number, by default the CPU's best. `timeout_s` is for each batch, and by
    default grows with its work. After a call, `kernels` is the set that ran, and
    `painted_stack_bytes` the most stack that any call was seen to take.
    """

    def __init__(
        self,
        build: Build,
        cpu: str | None = None,
        kernels: int | None = None,
        timeout_s: float | None = None,
    ) -> None:
        if build.harness is None:
            raise InputError(f"the build cannot be run: {build.report['not_run']}")
        if kernels is not None and not 0 <= kernels < len(build.target.kernels):
            known = ", ".join(f"{n} ({name})" for n, name in enumerate(build.target.kernels))
            raise InputError(f"{build.target.name} has no kernels {kernels}: use {known}")
        super().__init__(build.manifest.card, build.input_shape)
        self._build, self._program, self._machine = build, build.harness, Machine(build.target, cpu)
        self._wanted, self._timeout_s = _BEST if kernels is None else kernels, timeout_s
        self.emulator = self._machine.emulator
        self.kernels: str | None = None
        self.painted_stack_bytes = 0

    def _run(self, beats: np.ndarray) -> np.ndarray:
        time_axis = 1 if self._card and self._card.input.channels_last else 2
        count, samples = len(beats), beats.shape[time_axis]
        length = struct.pack("<I", samples)
        request = struct.pack("<iI", self._wanted, count)
        request += b"".join(length + beat.astype("<f4").tobytes() for beat in beats)
        longer = max(1, samples / self.input_shape[time_axis - 1])
        work = count * longer * self._build.manifest.executed_multiply_adds
        timeout_s = self._timeout_s or time_limit_s(work)
        reply = self._machine.run(self._program, request, timeout_s)
        kernels, stack = struct.unpack("<2I", reply[-8:])
        self.kernels = self._build.target.kernels[kernels]
        self.painted_stack_bytes = max(self.painted_stack_bytes, stack)
        return np.frombuffer(reply[:-8], "<f4").astype(np.float32).reshape(count, -1)
