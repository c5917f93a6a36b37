"""Train ECG classifiers, compress them, and run them as engines that are really smaller and faster.

    runner = leanbeat.load("runs/pruned/native")
    logits = runner(beats)  # float32 (batch, leads, samples) -> (batch, classes)
    report = leanbeat.shrink(network, data=(windows, labels), max_bytes="64k")
    result = leanbeat.classify(samples, fs=130)  # beats and episodes; leanbeat.Monitor does it live

The functions here and the commands are the public interface. The other modules may change.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

# In a clone, train/ and the other packages lie beside this folder. Installed, they lie within it.
if not os.path.isdir(os.path.join(__path__[0], "train")):
    __path__.append(os.path.dirname(__path__[0]))

from leanbeat.api import classify, distill, prune, quantize, shrink

if TYPE_CHECKING:
    from leanbeat.deploy.runner import Runner
    from leanbeat.gateway.monitor import Monitor

__all__ = ["Monitor", "__version__", "classify", "distill", "load", "prune", "quantize", "shrink"]
__version__ = "0.1.0"

# ONNX Runtime reports its use over the network unless this is set before it is imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


def __getattr__(name: str) -> Any:
    if name != "Monitor":  # it brings in NumPy, for which `leanbeat --help` should not wait
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from leanbeat.gateway.monitor import Monitor

    return Monitor


def load(model: str | os.PathLike[str], threads: int = 1) -> Runner:
    """Open a model by name, or a checkpoint, an ONNX file or a native bundle by path.

    Raises ValueError, with the cause and the fix, if it cannot be used. No code is run from it.
    """
    if threads < 1:
        raise ValueError(f"threads is {threads}: use 1 or more")
    from leanbeat.deploy.artefact import resolve

    return resolve(model).runner(threads)
