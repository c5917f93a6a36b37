"""Running a cross-compiled chain on a signal, through harness.c.in."""

from __future__ import annotations

import struct

import numpy as np

from leanbeat.deploy.native.targets.build import Build
from leanbeat.deploy.native.targets.machine import Machine
from leanbeat.deploy.native.targets.runner import time_limit_s
from leanbeat.ecg.front import BEAT, FAULTS, LABELLED

_FRONT_WORK_PER_S = 1e5


def run_chain(build: Build, signal: np.ndarray, fs_hz: float) -> np.ndarray:
    """As `gateway.chain.labelled` gives them, from the build's plain C."""
    assert build.chain_harness is not None
    request = struct.pack("<fI", fs_hz, len(signal)) + signal.astype("<f4").tobytes()
    work = len(signal) / fs_hz * (4 * build.manifest.executed_multiply_adds + _FRONT_WORK_PER_S)
    reply = Machine(build.target).run(build.chain_harness, request, time_limit_s(work))
    kinds = {reason[0]: kind for kind, reason in FAULTS.items()}
    events = [
        (kinds.get(chr(letter), BEAT), sample, end, chr(letter) * (chr(letter) not in kinds), sure)
        for sample, end, letter, sure in struct.iter_unpack("<3If", reply)
    ]
    return np.array(events, LABELLED)
