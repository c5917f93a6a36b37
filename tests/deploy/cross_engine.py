"""The engine alone, compiled once for a target, to run many weights files through."""

from __future__ import annotations

import io
import struct
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from leanbeat.deploy.native import runtime
from leanbeat.deploy.native.targets.machine import Machine
from leanbeat.deploy.native.targets.table import Target
from leanbeat.deploy.native.targets.toolchain import Toolchain

DRIVER = Path(__file__).resolve().with_name("run_jobs.c")


@dataclass(frozen=True)
class Job:
    weights: bytes  # of a weights.bin
    beats: np.ndarray  # (batch, leads, samples)
    kernels: int

    def request(self) -> bytes:
        sizes = len(self.weights), self.kernels, len(self.beats), np.prod(self.beats.shape[1:])
        return struct.pack("<4I", *sizes) + self.weights + self.beats.astype("<f4").tobytes()


class CrossEngine:
    """It is compiled as a model's library is, or by the command `compiler`.

    `cpu` is as for `Machine`.
    """

    def __init__(self, target: Target, compiler: tuple[str, ...] = ()) -> None:
        self.target = target
        with tempfile.TemporaryDirectory(prefix="leanbeat-") as name:
            tools = Toolchain(self.target, Path(runtime.__file__).parent, Path(name).resolve())
            if compiler:
                engine = tools.work / "engine.o"
                subprocess.run(
                    [*compiler, "-c", tools.sources / "engine.c", "-o", engine], check=True
                )
            else:
                engine = tools.compile(Path("engine.c"))
            objects = engine, tools.compile(DRIVER)
            self._program = tools.link_with_port("run_jobs", *objects).read_bytes()

    def _reply(self, jobs: Sequence[Job], cpu: str | None, timeout_s: float) -> bytes:
        request = struct.pack("<I", len(jobs)) + b"".join(job.request() for job in jobs)
        return Machine(self.target, cpu).run(self._program, request, timeout_s)

    def best_kernels(self, cpu: str | None = None, timeout_s: float = 60) -> int:
        """What lb_best_kernels() returns there."""
        return int.from_bytes(self._reply([], cpu, timeout_s), "little")

    def run(
        self, jobs: Sequence[Job], cpu: str | None = None, timeout_s: float = 300
    ) -> list[np.ndarray]:
        """The outputs of each job, (batch, outputs), all from one start of the emulator."""
        reply, outputs = io.BytesIO(self._reply(jobs, cpu, timeout_s)[4:]), []
        for job in jobs:
            shape = len(job.beats), int.from_bytes(reply.read(4), "little")
            outputs.append(np.frombuffer(reply.read(4 * shape[0] * shape[1]), "<f4").reshape(shape))
        return outputs


engine_for = cache(CrossEngine)
