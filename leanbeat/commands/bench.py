"""`leanbeat bench`: any artefacts, on any engines, side by side."""

from __future__ import annotations

import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from bench.compare import Contestant, Method, compare
from bench.tables import comparison, to_csv
from deploy.artefact import (
    BUNDLE,
    ENGINES,
    FLOAT_ONNX,
    INT8_ONNX,
    Artefact,
    installed_engines,
    resolve,
)
from deploy.native.lower import Uncompilable
from deploy.runner import BATCH
from ecg.errors import InputError
from ecg.files import check_writable, write_atomically
from ecg.scores import collapses
from leanbeat import engines
from leanbeat.console import page, progress
from leanbeat.scoring import collapse_warning, protocol_note, scores_on
from leanbeat.source import Source, noise
from train.recipes import MODELS

_NO_OPENVINO = "OpenVINO is not installed (`pip install openvino`)"


def _chosen_engines(text: str) -> list[str]:
    names = [name.strip().lower() for name in text.split(",")]
    for name in names:
        if name not in ENGINES:
            raise InputError(f"unknown engine {name!r}: use some of {','.join(ENGINES)}")
        if name not in installed_engines():
            raise InputError(f"{_NO_OPENVINO}: install it, or leave it out of --engines")
    return names


def _contestants(
    model: Artefact, chosen: list[str] | None, scratch: Path, notes: list[str]
) -> list[Contestant]:
    """A run's folder brings its own files. What else the engines need is exported to `scratch`."""
    forms = [model]
    is_run = model.kind == "checkpoint" and model.path and model.path.parent == Path(model.name)
    if is_run:
        paths = (Path(model.name, name) for name in (FLOAT_ONNX, INT8_ONNX, BUNDLE))
        forms += [resolve(path) for path in paths if path.exists()]
    if chosen is None:
        on_all = is_run or model.name in MODELS
        chosen = [e for e in installed_engines() if on_all or ENGINES[e] == model.kind]

    wanted = {ENGINES[engine] for engine in chosen}
    if model.kind == "checkpoint" and wanted - {form.kind for form in forms}:
        forms.insert(1, engines.to_onnx(model, scratch / FLOAT_ONNX, trimmed=False))
    if "native" in wanted and forms[-1].kind == "onnx":
        try:
            forms.append(engines.to_native(forms[-1], scratch / BUNDLE))
        except Uncompilable as refusal:
            if chosen == ["native"]:
                raise
            notes.append(refusal.note(model.name))
    found = [Contestant(model.name, f, e) for e in chosen for f in forms if f.kind == ENGINES[e]]
    if not found:
        raise InputError(f"none of {','.join(chosen)} can run {model.name}: change --engines")
    return found


def _add_scores(report: dict[str, Any], contestants: list[Contestant], data: Source) -> None:
    for row, contestant in zip(report["results"], contestants, strict=True):
        card = contestant.artefact.card
        if card is None or data.folder(card.task) is None:
            report["notes"].append(
                "Accuracy is not measured: it needs MIT-BIH and a leanbeat model."
            )
        elif card.trained:
            test = data.sides(card).test
            row |= scores_on(test, contestant.predict(test.windows, progress), card.split)
            report["notes"].append(protocol_note(card, len(test)))
            subject = f"{row['model']} on {row['engine']}, {row['precision']}"
            report["warnings"] += collapse_warning(collapses(row["per_class"]), subject)


def run(args: Namespace) -> dict[str, Any]:
    chosen = None if args.engines is None else _chosen_engines(args.engines)
    models = [resolve(name) for name in args.models]
    if args.csv:
        check_writable(args.csv, folder=False)
    data = Source(args.data, may_simulate=True)
    notes = [] if chosen or "openvino" in installed_engines() else [f"{_NO_OPENVINO}."]

    with tempfile.TemporaryDirectory() as folder:
        contestants, windows = [], []
        for index, model in enumerate(models):
            if model.card:
                beats = data.sides(model.card).validation.spread(BATCH).windows
            else:
                beats = noise(model.runner().input_shape, BATCH)
            found = _contestants(model, chosen, Path(folder, str(index)), notes)
            contestants += found
            windows += [beats] * len(found)
        report = compare(contestants, windows, Method(args.threads, args.seconds), progress)
        report["notes"] = notes
        report["warnings"] = [f"{r['model']}: {n}" for r in report["results"] for n in r["notices"]]
        if not args.no_accuracy:
            _add_scores(report, contestants, data)
    report |= {key: list(dict.fromkeys(report[key])) for key in ("notes", "warnings")}
    if args.csv:
        write_atomically(args.csv, to_csv(report))
    return report


def show(report: dict[str, Any]) -> str:
    return page([comparison(report)], report["warnings"])
