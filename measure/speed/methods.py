"""The shipped HPRNet, compressed in each way.

`compress` trains and scores each row, in a folder of its own, and makes none twice. Size and speed
do not need that hour: they are taken from copies that are compressed alike but not fine-tuned.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from leanbeat.bench.compare import Method
from leanbeat.bench.size import measure_size
from leanbeat.cli.main import main
from leanbeat.compress.settings import Int8, Pruning
from leanbeat.console import progress
from leanbeat.deploy.artefact import FLOAT_ONNX, HALF_ONNX, INT8_ONNX, Artefact, resolve
from leanbeat.pipeline import engines
from leanbeat.train.recipes import MODELS
from measure import shared
from measure.shared import store, stored
from measure.speed import timing

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint

COMMANDS = {
    "dense": "quantize hprnet --float16",
    "float-layers": "quantize hprnet --keep-float stem,layers.0,head",
    "qat": "quantize hprnet --qat",
    "unstructured": "prune --ratio 0.9",
    "sensitivity": "prune --ratio 0.9 --scope sensitivity",
    "block": "prune --ratio 0.9 --pattern block",
    "2-4": "prune --pattern 2:4",
    "channel": "prune --ratio 0.7 --pattern channel",
    "channel-sparse": "prune channel --ratio 0.7",
    "student": "distill hprnet",
}
CHANNELS = Pruning(0.7, pattern="channel")
PRUNINGS = {
    "unstructured": [Pruning(0.9)],
    "sensitivity": [Pruning(0.9, scope="sensitivity")],
    "block": [Pruning(0.9, pattern="block")],
    "2-4": [Pruning(0.5, pattern="2:4")],
    "channel": [CHANNELS],
    "channel-sparse": [CHANNELS, Pruning(0.7)],
}
# The prepared models that other tables, or other rows, have too.
SAME_AS = {"dense": "hprnet", "qat": "hprnet", "unstructured": "hprnet-0.9"}
# Its title, its folder, and the file that is measured.
ROWS = (
    ("none: float32", "dense", FLOAT_ONNX),
    ("`torch.nn.utils.prune` 0.9, float32", "torch-prune", FLOAT_ONNX),
    ("torch-pruning 0.7, float32", "torch-pruning", FLOAT_ONNX),
    ("float16", "dense", HALF_ONNX),
    ("int8", "dense", INT8_ONNX),
    ("int8, 9 layers in float32", "float-layers", INT8_ONNX),
    ("int8 by QAT", "qat", INT8_ONNX),
    ("2:4", "2-4", INT8_ONNX),
    ("unstructured 0.9", "unstructured", INT8_ONNX),
    ("unstructured 0.9 by sensitivity", "sensitivity", INT8_ONNX),
    ("blocks 0.9", "block", INT8_ONNX),
    ("channels 0.7", "channel", INT8_ONNX),
    ("channels 0.7, unstructured 0.7", "channel-sparse", INT8_ONNX),
    ("distilled", "student", INT8_ONNX),
)


def _torch_prune(model: Checkpoint) -> Checkpoint:
    """As PyTorch's tutorial does it: one ranking by magnitude, in one shot."""
    from torch import nn
    from torch.nn.utils import prune

    kinds = nn.Conv1d | nn.Linear
    layers = {n: layer for n, layer in model.network.named_modules() if isinstance(layer, kinds)}
    weights = [(layer, "weight") for layer in layers.values()]
    prune.global_unstructured(weights, prune.L1Unstructured, amount=0.9)
    masks = {f"{n}.weight": layer.get_buffer("weight_mask").bool() for n, layer in layers.items()}
    for layer in layers.values():
        prune.remove(layer, "weight")
    return replace(model, masks=masks)


def _torch_pruning(model: Checkpoint) -> Checkpoint:
    """As its README does it."""
    import torch
    import torch_pruning

    torch_pruning.pruner.BasePruner(
        model.network,
        torch.zeros(2, *model.card.input.shape),
        torch_pruning.importance.GroupMagnitudeImportance(p=2),
        pruning_ratio=0.7,
        ignored_layers=[model.network.head],
        round_to=8,
    ).step()
    return replace(model, card=model.card.after("prune", pattern="channel"))


BASELINES: dict[str, Callable[[Checkpoint], Checkpoint]] = {
    "torch-prune": _torch_prune,
    "torch-pruning": _torch_pruning,
}


def _make(name: str) -> None:
    """A baseline gets the fine-tuning that leanbeat's prunings get."""
    import torch

    from leanbeat.train.checkpoint import save_checkpoint
    from leanbeat.train.fit import Execution, fit

    command = COMMANDS.get(name, f"quantize {name}.safetensors")
    if name in BASELINES:
        model, recipe = BASELINES[name](resolve("hprnet").checkpoint), MODELS["hprnet"].fine_tuning
        train, validation, _ = timing.splits(resolve("hprnet"))
        torch.set_num_threads(1)
        model = fit(model, train, validation, recipe, Execution(progress=progress))
        save_checkpoint(model, Path(f"{name}.safetensors"))
    if main([*command.split(), "--out", name, "--threads", "1"]):
        sys.exit(1)


def _untuned(name: str) -> Artefact:
    from leanbeat.compress.distill import student_card
    from leanbeat.train.checkpoint import fresh

    dense = resolve("hprnet")
    if name in BASELINES:
        return Artefact(name, "checkpoint", None, BASELINES[name](dense.checkpoint))
    if name == "student":
        card = student_card(dense.described(), None, measure_size(dense)["parameters"])
        return Artefact(name, "checkpoint", None, fresh(card))
    return timing.pruned(dense, *PRUNINGS.get(name, ()))


def _prepared_name(name: str) -> str:
    return SAME_AS.get(name, f"hprnet-{name}")


def _scores(folder: Path, file: str) -> dict[str, Any]:
    """From the run's report: of int8, those of its native engine."""
    precision = {FLOAT_ONNX: "fp32", HALF_ONNX: "fp16", INT8_ONNX: "int8"}[file]
    rows = json.loads((folder / "report.json").read_text())["results"]
    row = [row for row in rows if row["precision"] == precision][-1]
    keys = ("protocol", "fold", "beats", "accuracy", "macro_f1", "per_class", "same_label")
    return {key: row.get(key) for key in keys}


def tables() -> dict[str, list[str]]:
    report, lines, kinds = stored("methods"), [], timing.ENGINES.engines
    titles = ["method", "ONNX kB", "native kB", "ONNX Runtime µs", "OpenVINO µs", "LiteRT µs"]
    titles += ["native µs", "accuracy", "macro-F1", *"NSVF"]
    for title, name, file in ROWS:
        scores, path = stored("methods-scores")[title], f"{_prepared_name(name)}/{file}"
        own = {row["engine"]: row for row in report["results"] if row["model"] == path}
        cells = [f"{own[k]['bytes'] / 1e3:,.0f}" if k in own else "-" for k in (kinds[0], "native")]
        cells += [timing.microseconds(own[k]["latency_us"]) if k in own else "-" for k in kinds]
        cells += [f"{100 * scores[key]:.2f}" for key in ("accuracy", "macro_f1")]
        cells += [f"{100 * c['sensitivity']:.1f}" for c in scores["per_class"].values()]
        lines.append([title, *cells])
    heading = [f"**{timing.cpu(report)}**", *[""] * (len(titles) - 1)]
    return {"docs/methods.md": [shared.table(titles, [heading, *lines])]}


def prepare() -> None:
    """The copies to time, once: about a minute. The machine need not be quiet."""
    for _, name, file in ROWS:
        kept = Int8(("stem", "layers.0", "head")) if name == "float-layers" else None
        folder = timing.prepare(_prepared_name(name), lambda name=name: _untuned(name), kept)  # type: ignore[misc]
        if file == HALF_ONNX:
            engines.to_float16(resolve(folder / FLOAT_ONNX), folder / HALF_ONNX)


def time() -> None:
    """All the rows in one run: about a minute."""
    files = dict.fromkeys(timing.prepared(_prepared_name(name)) / file for _, name, file in ROWS)
    windows = np.load(timing.prepared("hprnet") / timing.WINDOWS)[:16]
    store("methods", timing.run(list(files), windows, Method(1, 0.3, throughput_and_memory=False)))


def compress() -> None:
    """The scores: half an hour or more."""
    for row in (*COMMANDS, *BASELINES):
        if not Path(row, "report.json").exists():
            _make(row)
    store("methods-scores", {title: _scores(Path(name), file) for title, name, file in ROWS})


if __name__ == "__main__":
    shared.main([compress, prepare, time], tables)
