"""ONNX Runtime on the CPU, set up so that an int8 graph runs as it was quantised."""

from __future__ import annotations

from pathlib import Path

import onnxruntime
from onnxruntime.capi.onnxruntime_pybind11_state import NotImplemented as NoKernel

# It would quantise the layers that were left in float32 on purpose.
DISABLED_OPTIMIZERS = ["WeightBiasQuantization"]


def _session(model: Path | bytes, threads: int, unsigned: bool) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4  # its errors reach us as exceptions
    # Without VNNI, its quickest int8 kernels overflow. Other CPUs are not affected by this.
    options.add_session_config_entry("session.x64quantprecision", str(int(unsigned)))
    # Idle threads would otherwise spin, on the time of whichever engine runs next.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(
        model, options, ["CPUExecutionProvider"], disabled_optimizers=DISABLED_OPTIMIZERS
    )


def cpu_session(model: Path | bytes, threads: int) -> onnxruntime.InferenceSession:
    try:
        return _session(model, threads, unsigned=True)
    except NoKernel:  # it has none for signed activations beside the weights that it made unsigned
        return _session(model, threads, unsigned=False)
