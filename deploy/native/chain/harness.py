"""Running a cross-compiled chain on a signal, through harness.c.in."""

from __future__ import annotations

import struct

import numpy as np

from leanbeat.deploy.native.targets.build import Build
from leanbeat.deploy.native.targets.machine import Machine
from leanbeat.deploy.native.targets.runner import time_limit_s
from leanbeat.ecg.monitor.live import BEAT, EPISODE, FAULTS, KINDS, REPORT

COMPARED = ["kind", "label", "sample", "end", "ongoing"]  # what every CPU gives alike
_FRONT_WORK_PER_S = 1e5
_KNOWN_INSTRUCTIONS = 2_000_000
_LINE = np.dtype([("sample", "<i8"), ("end", "<i8"), ("name", "S12"), ("value", "<f4")])


def _lines(build: Build, signal: np.ndarray, fs_hz: float, counting: bool) -> np.ndarray:
    assert build.chain_harness is not None
    request = struct.pack("<fI", fs_hz, len(signal)) + signal.astype("<f4").tobytes()
    work = len(signal) / fs_hz * (4 * build.manifest.executed_multiply_adds + _FRONT_WORK_PER_S)
    machine = Machine(build.target, counting=counting)
    return np.frombuffer(machine.run(build.chain_harness, request, time_limit_s(work)), _LINE)


def run_chain(build: Build, signal: np.ndarray, fs_hz: float) -> np.ndarray:
    """An array of REPORT, in which the fields of COMPARED and the confidence are set."""
    lines = _lines(build, signal, fs_hz, counting=False)
    lines = lines[lines["name"] != b"ticks"]
    meanings = {reason: (kind, 0) for kind, reason in FAULTS.items()}
    meanings |= {name: (EPISODE, index) for index, name in enumerate(KINDS)}
    reports = np.zeros(len(lines), REPORT)
    reports[["kind", "label"]] = [
        meanings.get(name.decode(), (BEAT, name[0])) for name in lines["name"].tolist()
    ]
    reports["sample"], reports["end"] = lines["sample"], lines["end"]
    is_episode = reports["kind"] == EPISODE
    reports["ongoing"], reports["confidence"] = lines["value"] * [is_episode, ~is_episode]
    return reports


def instructions_per_s(build: Build, signal: np.ndarray, fs_hz: float) -> int:
    """That a Cortex-M executes for each second of this signal, as QEMU counts them."""
    lines = _lines(build, signal, fs_hz, counting=True)[-2:]
    known, run = (lines["end"] - lines["sample"]).tolist()
    return round(_KNOWN_INSTRUCTIONS * int(run) / int(known) / (len(signal) / fs_hz))
