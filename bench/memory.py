"""Peak memory, measured in a process of its own so that no other engine is counted."""

from __future__ import annotations

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil

from leanbeat.base.processes import child_environment
from leanbeat.deploy.artefact import Artefact

_CHILD = "import sys; from leanbeat.bench.memory import probe; probe(*sys.argv[1:])"


def _peak_bytes() -> int:
    if sys.platform == "linux":  # where getrusage would report the parent's peak
        found = re.search(r"VmHWM:\s+(\d+) kB", Path("/proc/self/status").read_text())
        assert found is not None
        return 1024 * int(found[1])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def probe(name: str, kind: str, path: str, engine: str, threads: str) -> None:
    """The child's side. Its answer is the last line of its output."""
    before = psutil.Process().memory_info().rss
    runner = Artefact(name, kind, Path(path) if path else None).runner(int(threads), engine)
    for _ in range(3):
        runner.rows(np.zeros((1, *runner.input_shape), np.float32))
    sys.stdout.write(f"\n{_peak_bytes() - before}")


def peak_memory_bytes(artefact: Artefact, engine: str, threads: int) -> int | None:
    """What importing the runtime, loading the model and running single beats add to Python.

    None if the process dies, as it does when memory runs out, or if no file holds the model. None
    for LiteRT too, whose process would count the conversion from ONNX.
    """
    if engine == "litert" or (artefact.held is not None and artefact.held.card.foreign):
        return None
    arguments = (artefact.name, artefact.kind, artefact.path or "", engine, threads)
    command = [sys.executable, "-P", "-c", _CHILD, *map(str, arguments)]
    done = subprocess.run(command, env=child_environment(), capture_output=True, check=False)
    return int(done.stdout.splitlines()[-1]) if done.returncode == 0 else None
