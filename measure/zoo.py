"""The zoo of examples/zoo: each member trained, pruned at 0.9, scored, and timed against peers."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.bench.compare import Method
from leanbeat.bench.size import measure_size
from leanbeat.console import progress
from leanbeat.deploy.artefact import FLOAT_ONNX, INT8_ONNX, Artefact, resolve
from leanbeat.deploy.runner import BATCH, run_all
from leanbeat.deploy.verify import parity
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.datasets.own import file_beats
from leanbeat.ecg.datasets.window_files import read_windows
from leanbeat.ecg.metrics.scores import FIGURES
from leanbeat.pipeline import engines
from measure import shared

RATIO = 0.9
SECONDS = 0.3  # for each engine of each member
FOLDER = shared.WORK / "zoo"
_HELD_OUT, _SOURCE, _PRUNED = "held-out.npz", "source.onnx", "pruned"


def prepare() -> None:
    """Train and prune each member that has no run yet (10 minutes). No held-out window is used."""
    import torch

    import leanbeat
    from examples.zoo.members import ZOO
    from leanbeat.pipeline.data import in_memory

    for name, member in ZOO.items():
        folder = FOLDER / name
        if (folder / _PRUNED / INT8_ONNX).exists():
            continue
        folder.mkdir(parents=True, exist_ok=True)
        train, held_out = member.windows(Path(os.environ["LEANBEAT_DATA"]))
        in_memory.read(held_out, None).save(folder / _HELD_OUT)
        network, weights = member.network().eval(), folder / "source.pt"
        if not weights.exists():
            torch.save(member.trained(train).state_dict(), weights)
        network.load_state_dict(torch.load(weights, weights_only=True))
        graph = member.exported(network, folder / _SOURCE)
        source = graph if member.as_onnx else network
        leanbeat.prune(source, ratio=RATIO, data=train, out=folder / _PRUNED)


def _member(name: str) -> tuple[Artefact, Artefact, Beats]:
    """Its pruned graph in float32 and in int8, and its held-out windows."""
    if not (FOLDER / name / _PRUNED / INT8_ONNX).exists():
        raise SystemExit(f"{name} is not in {FOLDER}: run this module's part `prepare` first")
    real, int8 = (resolve(FOLDER / name / _PRUNED / file) for file in (FLOAT_ONNX, INT8_ONNX))
    return real, int8, file_beats(read_windows(FOLDER / name / _HELD_OUT), int8.described())


def _scored(name: str, scratch: Path) -> dict[str, Any]:
    (real, int8, held_out), source = _member(name), resolve(FOLDER / name / _SOURCE)
    engine, output = engines.to_native(int8, scratch / "int8"), held_out.output
    found: dict[str, Any] = {"windows": len(held_out)}
    for side, model in (("before", source), ("after", engine)):
        rows = run_all(model.runner(), held_out.windows, "scoring", progress)
        own = output.score(held_out.labels, rows)
        found[side] = {key: own[key] for key in ("headline", *FIGURES) if key in own}
        found[side]["bytes"] = measure_size(model)["bytes"]
    some = held_out.spread(engines.VERIFIED_BEATS).windows
    wanted = engines.outputs(real, some)
    for own in (engines.to_native(real, scratch / "fp32"), engine):
        found[own.precision] = parity(wanted, engines.outputs(own, some), own.precision, output)
    return found


def scores() -> None:
    """Each source and its pruned int8 engine, on the held-out windows (1 minute)."""
    from examples.zoo.members import ZOO

    found = {}
    for name, member in ZOO.items():
        with tempfile.TemporaryDirectory() as scratch:
            found[name] = {"title": member.title, **_scored(name, Path(scratch))}
    shared.store("zoo", found)


def _timed() -> dict[str, Any]:
    from measure.speed.timing import fastest, run, title

    found: dict[str, Any] = {}
    for name in shared.stored("zoo"):
        real, int8, held_out = _member(name)
        windows = np.ascontiguousarray(held_out.spread(BATCH).windows)
        method = Method(seconds=SECONDS, throughput_and_memory=False)
        report = run([real.file, int8.file], windows, method)
        rows = report["results"]
        peer = fastest([row for row in rows if row["engine"] != "native"])
        found[name] = {
            "latency_us": {title(row): row["latency_us"] for row in rows},
            "engine": title([row for row in rows if row["engine"] == "native"][-1]),
            "peer": title(peer),
            "hardware": report["hardware"],
            "share_of_a_core": report["share_of_a_core"],
            "notes": report["notes"],
        }
    return found


def speed() -> None:
    """Each pruned int8 engine, against every peer in float32 and in int8 (1 minute)."""
    shared.store("zoo-speed", _timed())


def hidden() -> None:
    """What `avx2` runs in its own process."""
    shared.store("zoo-speed-avx2", _timed())


def avx2() -> None:
    """As `speed`, with all beyond AVX2 hidden from every engine (1 minute)."""
    shared.with_avx2_alone("measure.zoo", "hidden")


def _change(member: dict[str, Any], key: str) -> str:
    title, form = FIGURES[key]
    before, after = (format(member[side][key], form) for side in ("before", "after"))
    return f"{title} {before} to {after}"


def _speed_up(timed: dict[str, Any]) -> str:
    times = timed["latency_us"]
    return f"{times[timed['peer']] / times[timed['engine']]:.1f}x"


def _line(member: dict[str, Any], timed: dict[str, Any]) -> list[str]:
    headline = member["after"]["headline"]
    keys = [headline, "auroc"] if headline == "macro_f1" else [headline]
    ours, theirs = (timed["latency_us"][timed[key]] for key in ("engine", "peer"))
    return [
        member["title"],
        "; ".join(_change(member, key) for key in keys),
        timed["peer"],
        " to ".join(f"{member[side]['bytes'] / 1e3:,.1f}" for side in ("before", "after")),
        f"{theirs:,.1f}",
        f"{ours:,.1f}",
        _speed_up(timed),
    ]


def _checks(member: dict[str, Any]) -> list[str]:
    real, int8 = member["fp32"], member["int8"]
    same = "-" if int8["kind"] == "values" else f"{int8['agreement']:.2%}"
    errors = (f"{int8[key]:.2%}" for key in ("typical_error", "error"))
    passed = "yes" if int8["passed"] else "**no**"
    return [
        member["title"],
        f"{member['windows']:,}",
        f"{real['error']:.0e}",
        *errors,
        same,
        passed,
    ]


def tables() -> dict[str, list[str]]:
    members, timed, older = map(shared.stored, ("zoo", "zoo-speed", "zoo-speed-avx2"))
    titles = ["network", "score, before and after", "fastest peer", "weights, kB", "peer, us"]
    lines = [[*_line(own, timed[name]), _speed_up(older[name])] for name, own in members.items()]
    checked = ["network", "held-out windows", "float32, worst", "int8, mean", "int8, worst"]
    return {
        "docs/zoo.md": [
            shared.table([*titles, "native, us", "speed-up", "with AVX2"], lines, text=3),
            shared.table([*checked, "same label", "int8 passes"], map(_checks, members.values())),
        ]
    }


if __name__ == "__main__":
    shared.main([prepare, scores, speed, avx2, hidden], tables)
