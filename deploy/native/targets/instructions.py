"""Counting the instructions that one inference executes on an emulated Cortex-M.

They are not cycles: QEMU models no pipeline, cache or wait state. Any host gives the same count.
"""

from __future__ import annotations

import struct

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.deploy.native.targets.build import Build
from leanbeat.deploy.native.targets.machine import Machine
from leanbeat.deploy.native.targets.runner import time_limit_s

METHOD = "instructions executed by one inference under QEMU's -icount, not cycles"
_KNOWN_INSTRUCTIONS = 2_000_000  # in the loop of templates/counter.c.in


def count_instructions(build: Build, beat: np.ndarray) -> int:
    """From float32 `beat`, of the model's usual shape, to its float32 logits."""
    if build.counter is None:
        reason = build.report["not_run"] or "only a Cortex-M target's are"
        raise InputError(f"the {build.target.name} build's instructions are not counted: {reason}")
    request = beat.astype("<f4").reshape(build.input_shape).tobytes()
    limit_s = time_limit_s(build.manifest.executed_multiply_adds)
    reply = Machine(build.target, counting=True).run(build.counter, request, limit_s)
    nothing, known, run = struct.unpack("<3Q", reply)
    return round(_KNOWN_INSTRUCTIONS * (run - nothing) / (known - nothing))
