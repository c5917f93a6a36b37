"""The shipped HPRNet, compressed in each way.

Each row has a folder in the working one, and a row that is done is not made again.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch_pruning
from torch import nn
from torch.nn.utils import prune

from leanbeat.bench.compare import Candidate, Method, compare
from leanbeat.cli.main import main
from leanbeat.console import progress
from leanbeat.deploy.artefact import BUNDLE, CHECKPOINT, FLOAT_ONNX, HALF_ONNX, INT8_ONNX, resolve
from leanbeat.deploy.runner import BATCH
from leanbeat.pipeline import engines
from leanbeat.pipeline.data.source import Source
from leanbeat.train.checkpoint import Checkpoint, save_checkpoint
from leanbeat.train.fit import Execution, fit
from leanbeat.train.recipes import MODELS
from measure import shared
from measure.shared import store, stored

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
    command = COMMANDS.get(name, f"quantize {name}.safetensors")
    if name in BASELINES:
        model, recipe = BASELINES[name](resolve("hprnet").checkpoint), MODELS["hprnet"].fine_tuning
        train, validation, _ = Source(None, may_simulate=False).splits(model.card)
        torch.set_num_threads(1)
        model = fit(model, train, validation, recipe, Execution(progress=progress))
        save_checkpoint(model, Path(f"{name}.safetensors"))
    if main([*command.split(), "--out", name, "--threads", "1"]):
        sys.exit(1)


def _candidates(title: str, folder: Path, file: str) -> list[Candidate]:
    graph = resolve(folder / file)
    found = [Candidate(title, graph, engine) for engine in ("onnxruntime", "openvino")]
    if file == FLOAT_ONNX:
        found.append(Candidate(title, resolve(folder / CHECKPOINT), "pytorch"))
        found.append(Candidate(title, engines.to_native(graph, folder / "native-fp32"), "native"))
    elif file == INT8_ONNX:
        found.append(Candidate(title, resolve(folder / BUNDLE), "native"))
    return found


def _scores(folder: Path, file: str) -> dict[str, Any]:
    """From the run's report: of int8, those of its native engine."""
    precision = {FLOAT_ONNX: "fp32", HALF_ONNX: "fp16", INT8_ONNX: "int8"}[file]
    rows = json.loads((folder / "report.json").read_text())["results"]
    row = [row for row in rows if row["precision"] == precision][-1]
    keys = ("protocol", "fold", "beats", "accuracy", "macro_f1", "per_class", "same_label")
    return {key: row.get(key) for key in keys}


def tables() -> dict[str, list[str]]:
    kinds = ("pytorch", "onnxruntime", "openvino", "native")
    titles = ["method", "ONNX kB", "native kB", "PyTorch us", "ONNX Runtime us", "OpenVINO us"]
    titles += ["native us", "accuracy", "macro-F1", *"NSVF"]
    report, lines = stored("methods"), []
    for title, scores in report["scores"].items():
        own = {row["engine"]: row for row in report["results"] if row["model"] == title}
        costs = [own.get(kind, {}).get("bytes", 0) / 1e3 for kind in ("onnxruntime", "native")]
        costs += [own.get(kind, {}).get("latency_us") for kind in kinds]
        cells = [f"{cost:,.0f}" if cost else "-" for cost in costs]
        cells += [f"{100 * scores[key]:.2f}" for key in ("accuracy", "macro_f1")]
        cells += [f"{100 * c['sensitivity']:.1f}" for c in scores["per_class"].values()]
        lines.append([title, *cells])
    return {"docs/methods.md": [shared.table(titles, lines)]}


def time() -> None:
    """All the rows in one run. It follows `compress`."""
    candidates = [c for title, name, file in ROWS for c in _candidates(title, Path(name), file)]
    validation = Source(None, may_simulate=False).splits(MODELS["hprnet"].card()).validation
    windows = [validation.spread(BATCH).windows] * len(candidates)
    report = compare(candidates, windows, Method(1, 2.0, throughput_and_memory=False), progress)
    report["scores"] = {title: _scores(Path(name), file) for title, name, file in ROWS}
    store("methods", report)


def compress() -> None:
    """About an hour."""
    for row in (*COMMANDS, *BASELINES):
        if not Path(row, "report.json").exists():
            _make(row)


if __name__ == "__main__":
    shared.main([compress, time], tables)
