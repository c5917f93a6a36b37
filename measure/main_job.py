"""The main job, and what is made from its result."""

from __future__ import annotations

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

from matplotlib.figure import Figure

from measure import shared
from measure.shared import leanbeat, store, stored


def _picture(path: Path) -> None:
    rows = stored("main-job")["results"]
    names = ["dense, ONNX Runtime", "90% zeros, ONNX Runtime", "and int8", "and leanbeat's engine"]
    figure = Figure((9, 2.1), layout="constrained")
    panels = (("bytes", 1e6, "weights, MB", "{:.2f}"), ("latency_us", 1, "one beat, µs", "{:,.0f}"))
    for axes, (key, unit, title, form) in zip(
        figure.subplots(1, 2, sharey=True), panels, strict=True
    ):
        bars = axes.barh(
            names, [row[key] / unit for row in rows], color=["#aab2bd"] * 3 + ["#1769aa"]
        )
        axes.bar_label(bars, fmt=form, padding=4)
        axes.set_title(title, loc="left")
        axes.set(xticks=[], ylim=(3.5, -0.5), xmargin=0.15, frame_on=False)
        axes.tick_params(length=0)
    figure.savefig(path, dpi=110)


def job() -> None:
    """From an empty cache, with its wall time and its peak memory: about 4 minutes."""
    shutil.rmtree("cache", ignore_errors=True)
    command = [sys.executable, "-m", "compress.prune", "--ratio", "0.9"]
    command += ["--data", leanbeat("data")["folder"]]
    start = time.monotonic()
    subprocess.run(command, check=True, env=os.environ | {"LEANBEAT_CACHE": "cache"})
    seconds, peak = time.monotonic() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    peak_bytes = peak if sys.platform == "darwin" else 1024 * peak
    store("main-job-cost", {"seconds": round(seconds), "peak_memory_bytes": peak_bytes})
    store("main-job", json.loads(Path("runs/pruned/report.json").read_text()))
    _picture(shared.RESULTS / "main-job.png")


def demonstration() -> None:
    """The job with no database and no mirror, and then its engine on real beats."""
    with mock.patch.dict(
        os.environ, LEANBEAT_DATA="", LEANBEAT_CACHE="cache", LEANBEAT_MIRROR="none"
    ):
        leanbeat("prune", "--ratio", 0.9, "--out", "demonstration")
    store("demonstration", leanbeat("evaluate", "demonstration/native"))


def full_width() -> None:
    """HPRNet trained and pruned at its paper's width: about an hour."""
    leanbeat(
        "train", "--model=hprnet", "--width=1", "--epochs=3", "--out=full-dense", "--threads=1"
    )
    leanbeat("prune", "full-dense", "--ratio=0.9", "--out=full-pruned", "--threads=1")
    store("full-width-dense", leanbeat("evaluate", "full-dense"))
    store("full-width-native", leanbeat("evaluate", "full-pruned/native"))


if __name__ == "__main__":
    shared.main([job, demonstration, full_width])
