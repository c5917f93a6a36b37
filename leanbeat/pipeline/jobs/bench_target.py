"""`leanbeat bench --target`: the flash, RAM and instructions of models on a microcontroller."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.base.files import write_atomically
from leanbeat.base.progress import tracked
from leanbeat.bench.results import as_result_file
from leanbeat.bench.spreadsheet import csv_text
from leanbeat.console import progress
from leanbeat.deploy.artefact import FLOAT_ONNX, Artefact, resolve
from leanbeat.deploy.native.targets.costs import measure_costs
from leanbeat.deploy.native.targets.instructions import METHOD
from leanbeat.deploy.native.targets.machine import missing_emulator
from leanbeat.deploy.native.targets.table import TARGETS
from leanbeat.ecg.windows.ragged import at_length
from leanbeat.pipeline import engines
from leanbeat.pipeline.comparing import own_forms
from leanbeat.pipeline.data.examples import example_windows
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.opening import open_model
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.settings.engines import BenchSettings
from leanbeat.train.recipes import MODELS

_COLUMNS = ("model", "engine", "precision", "target", "flash_bytes", "ram_bytes", "instructions")


def _check(settings: BenchSettings, target: str) -> None:
    if (
        settings.engines not in (None, "native")
        or settings.device
        or settings.profile
        or settings.threads != 1
    ):
        raise InputError(
            "--target counts the native engine's instructions, and times nothing: "
            "leave out --engines, --device, --threads and --profile"
        )
    if any(map(as_result_file, settings.all_models)):
        raise InputError("result files do not go with --target: give the models themselves")
    if missing := missing_emulator(TARGETS[target]):
        raise InputError(missing)


def _graphs(model: Artefact, folder: Path) -> list[Artefact]:
    """Its float32 and int8 ONNX files. A run and a shipped model may bring both."""
    if model.kind == "native":  # its C would have to be compiled and run, and could be anything
        raise InputError(
            f"{model.name} is a bundle, and --target compiles its own: give the ONNX file or the "
            "run that it came from"
        )
    forms = [*own_forms(model), *([resolve(model.name, "onnx")] if model.name in MODELS else [])]
    graphs = [form for form in forms if form.kind == "onnx"]
    if model.kind == "checkpoint" and all(graph.precision != "fp32" for graph in graphs):
        graphs.insert(0, engines.to_onnx(model, folder / FLOAT_ONNX, trimmed=True))
    return [graph for graph in graphs if graph.precision != "fp16"] or graphs


def _row(name: str, form: Artefact, target: str, data: Source) -> dict[str, Any]:
    shape = form.graph.input_shape
    windows, _ = example_windows(data, form.card, shape, 1)
    costs = measure_costs(form.graph, TARGETS[target], at_length(windows, shape[1])[0])
    row = {"model": name, "engine": "native", "precision": form.precision, "target": target}
    return {**row, **costs, "notices": list(form.card.notices if form.card else ())}


def run(settings: BenchSettings, target: str) -> dict[str, Any]:
    _check(settings, target)
    data, names = Source(settings.data, may_simulate=True), settings.all_models
    models = [open_model(settings, data, name, alone=len(names) < 2) for name in names]
    if settings.csv:
        read = (form for model in models for form in own_forms(model))
        Guard.of(settings, *read).check_file(settings.csv)
    with tempfile.TemporaryDirectory() as folder:
        forms = [
            (model.name, graph)
            for index, model in enumerate(models)
            for graph in _graphs(model, Path(folder, str(index)))
        ]
        building = tracked(forms, f"building for {target}", progress)
        rows = [_row(name, form, target, data) for name, form in building]
    if settings.csv:
        lines = ([row[key] for key in _COLUMNS] for row in rows)
        write_atomically(settings.csv, csv_text([_COLUMNS, *lines]))
    notes = [f"{row['model']} was not run: {row['not_run']}." for row in rows if row["not_run"]]
    warnings = [f"{row['model']}: {notice}" for row in rows for notice in row["notices"]]
    return {
        "target": target,
        "instructions_method": METHOD,
        "results": rows,
        "notes": notes,
        "warnings": list(dict.fromkeys(warnings)),
    }
