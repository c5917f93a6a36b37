"""`leanbeat simulate`: a made-up recording, to try the other commands on."""

from __future__ import annotations

from typing import Any

import numpy as np

from leanbeat.base.files import atomic_path
from leanbeat.ecg.simulate import simulate_record
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.settings.gateway import SimulateSettings

_WEARER, _BEATS = 3, 300


def run(settings: SimulateSettings) -> dict[str, Any]:
    Guard.of(settings).check_file(settings.out)
    record = simulate_record(_WEARER, _BEATS)
    seconds = np.arange(len(record.signal_mv)) / record.fs_hz
    with atomic_path(settings.out) as partial:
        columns = np.column_stack([seconds, record.signal_mv])
        np.savetxt(partial, columns, "%.6f,%.3f", header="time (s),simulated ECG (mV)", comments="")
    return {"out": str(settings.out), "fs": record.fs_hz, "duration_s": len(seconds) / record.fs_hz}


def show(report: dict[str, Any]) -> str:
    seconds, fs_hz = report["duration_s"], report["fs"]
    return f"Wrote {report['out']}: {seconds:.0f} s of SIMULATED ECG at {fs_hz:g} Hz."
