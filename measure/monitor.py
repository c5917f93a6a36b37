"""The whole chain's size and speed, and that saving changes nothing: docs/results-gateway.md."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat import Monitor
from leanbeat.bench.hardware import describe_machine
from leanbeat.bench.tables import size
from leanbeat.deploy.native.chain.harness import COMPARED, instructions_per_s, run_chain
from leanbeat.deploy.native.targets.build import cross_compile
from leanbeat.ecg.datasets import mitdb
from leanbeat.gateway import chain
from leanbeat.gateway import run as gateway
from leanbeat.gateway.episode_training.corpus import annotated_leads
from measure import shared
from measure.shared import leanbeat, store, stored

FS_HZ, DAY_S, ROUNDS = 360, 86_400, 3
WEARERS, LIVE_S, WEARER_HZ = 1000, 60, 130
# A minute of each, from this second of a record.
MINUTES = {
    "sinus rhythm at 75 a minute": ("mitdb/100", 0),
    "sinus tachycardia at 110": ("mitdb/215", 0),
    "AF with V beats, in noise": ("mitdb/203", 600),
    "ventricular fibrillation": ("cudb/cu01", 220),
}

# A child starts with its parent's peak of memory, so it is run through this small process.
_PEAK = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
out = subprocess.run(sys.argv[1:], check=True, stdout=subprocess.PIPE, text=True).stdout
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
print(json.dumps([time.perf_counter() - start, peak, out]))
"""
_WEARERS = f"""
import time
import numpy, leanbeat
signal, hz = numpy.load("signal.npy", mmap_mode="r"), {WEARER_HZ}
monitors = [leanbeat.Monitor(hz) for _ in range({WEARERS})]
starts = numpy.linspace(0, len(signal) - {LIVE_S} * hz, {WEARERS}).astype(int).tolist()
began, beats = time.process_time(), 0
for at in range(0, {LIVE_S} * hz, hz):
    for monitor, start in zip(monitors, starts):
        beats += sum("label" in e for e in monitor.push(signal[start + at : start + at + hz]))
print(time.process_time() - began, beats)
"""


def _lead(name: str) -> tuple[np.ndarray, float]:
    record = annotated_leads(mitdb.DATABASE.locate(None).parent / name)[0]
    return record.signal_mv, record.fs_hz


def _on_one_core() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def _child(*words: str) -> tuple[float, int, str]:
    """Its seconds, its peak of memory in bytes, and what it printed."""
    seconds, peak, out = json.loads(
        subprocess.check_output([sys.executable, "-c", _PEAK, sys.executable, *words])
    )
    return seconds, peak, out


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def cortex_m4() -> None:
    """Flash, RAM and instructions under QEMU, which any host counts alike."""
    with tempfile.TemporaryDirectory() as folder:
        bundle = Path(folder, "m4")
        words = ("beatnet", "--to=native", "--precision=int8", "--target=cortex-m4")
        report = leanbeat("export", *words, "--out", bundle)["target"]["chain"]
        build, model = cross_compile(bundle, "cortex-m4"), gateway.open_model(str(bundle))
        counts = {}
        for name, (record, start_s) in MINUTES.items():
            signal, fs_hz = _lead(record)
            signal = signal[round(start_s * fs_hz) :][: round(60 * fs_hz)]
            wanted = chain.reported_whole(model.runner(), model.described(), fs_hz, signal)
            if run_chain(build, signal, fs_hz)[COMPARED].tolist() != wanted[COMPARED].tolist():
                raise SystemExit(f"the Cortex-M4 does not give the host's events for {record}")
            counts[name] = instructions_per_s(build, signal, fs_hz)
    store("gateway/cortex-m4", report | {"instructions_per_s": counts})


def saving() -> None:
    """Real records in pieces of random size, saved and restored after each, against one push."""
    rng, report = np.random.default_rng(0), dict.fromkeys(("events", "restores", "changed"), 0)
    names = ["mitdb/203", "mitdb/207", "mitdb/201", "svdb/866", "cudb/cu04", "vfdb/419"]
    for name in names:
        signal, fs_hz = _lead(name)
        signal[np.repeat(rng.random(len(signal)) < 0.01, 28)[: len(signal)]] = np.nan
        whole, pieces, events = Monitor(fs_hz), Monitor(fs_hz), []
        wanted = whole.push(signal) + whole.finish()
        cuts = np.cumsum(rng.integers(1, 300, len(signal) // 150))
        for piece in np.split(signal, cuts):
            events += pieces.push(piece)
            pieces = Monitor.restore(pieces.save())
        events += pieces.finish()
        report["events"] += len(wanted)
        report["restores"] += len(cuts) + 1
        report["changed"] += sum(a != b for a, b in zip(wanted, events, strict=True))
    store("gateway/saving", {"records": names, **report, "saved_bytes": len(pieces.save())})


def _day() -> np.ndarray:
    leads = [_lead(f"mitdb/{number}")[0] for number in mitdb.RECORDS]
    return np.concatenate(leads)[: DAY_S * FS_HZ]


def day() -> None:
    """Timed: 24 hours against SleepECG, which are MIT-BIH's records in a row. It needs Linux."""
    import sleepecg

    _on_one_core()
    model, signal = gateway.open_model("beatnet"), _day()
    runner, card, wide = model.runner(), model.described(), signal.astype(np.float64)
    work = {
        "chain_s": lambda: chain.reported_whole(runner, card, FS_HZ, signal),
        "sleepecg_s": lambda: sleepecg.detect_heartbeats(wide, FS_HZ, backend="c"),
    }
    rounds = [{name: _seconds(own) for name, own in work.items()} for _ in range(ROUNDS)]
    report: dict[str, Any] = {name: min(own[name] for own in rounds) for name in work}
    with tempfile.TemporaryDirectory() as folder:
        header = f"day 1 {FS_HZ} {len(signal)}\nday.dat 16 200/mV 16 0 0 0 0 MLII\n"
        Path(folder, "day.hea").write_text(header)
        np.round(200 * signal).astype("<i2").tofile(Path(folder, "day.dat"))
        words = ("classify", f"{folder}/day.hea", "--out", f"{folder}/beats.json")
        report["command_s"], report["command_bytes"], _ = _child("-m", "leanbeat", *words)
    store("gateway/day", report | {"hardware": describe_machine()})


def wearers() -> None:
    """Timed: one process follows 1,000 wearers, with a push for each every second. Linux too."""
    from scipy.signal import resample_poly

    _on_one_core()
    leads = [_lead(f"mitdb/{number}")[0] for number in mitdb.RECORDS[::6]]
    np.save("signal.npy", resample_poly(np.concatenate(leads), WEARER_HZ, FS_HZ).astype("f4"))
    _, peak, out = _child("-c", _WEARERS)
    seconds, beats = out.split()
    report = {"wearers": WEARERS, "fs": WEARER_HZ, "live_s": LIVE_S, "beats": int(beats)}
    report |= {"cpu_s": float(seconds), "peak_memory_bytes": peak}
    store("gateway/wearers", report | {"hardware": describe_machine()})


def tables() -> dict[str, list[str]]:
    m4, saved, whole, live = (
        stored(f"gateway/{name}") for name in ("cortex-m4", "saving", "day", "wearers")
    )
    small = [["flash", size(m4["flash_bytes"])], ["RAM, with the stack", size(m4["ram_bytes"])]]
    small += [
        [f"instructions a second: {name}", f"{count:,}"]
        for name, count in m4["instructions_per_s"].items()
    ]
    ratio = whole["sleepecg_s"] / whole["chain_s"]
    timed = [
        ["24 hours in memory: beats, labels and episodes", f"{whole['chain_s']:.2f} s"],
        [
            "SleepECG on the same, beats alone",
            f"{whole['sleepecg_s']:.2f} s, {ratio:.2f} times as long",
        ],
        [
            "`classify` on 24 hours of WFDB, to JSON",
            f"{whole['command_s']:.1f} s, {size(whole['command_bytes'])}",
        ],
        [
            f"{live['wearers']:,} live wearers at {live['fs']} Hz, a push each every second",
            f"{live['cpu_s'] / live['live_s']:.1%} of the core, {size(live['peak_memory_bytes'])}",
        ],
    ]
    counts = [f"{saved[key]:,}" for key in ("saved_bytes", "restores", "events", "changed")]
    return {
        "docs/results-gateway.md": [
            shared.table(["bytes saved", "restores", "events", "events that changed"], [counts], 0),
            shared.table(["on a Cortex-M4", "takes"], small),
            shared.table(["on one x86-64 core", "takes"], timed),
        ]
    }


if __name__ == "__main__":
    shared.main([cortex_m4, saving, day, wearers], tables)
