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
    HALF_ONNX,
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
from leanbeat.opening import open_model
from leanbeat.scoring import collapse_warning, protocol_note, scores_on
from leanbeat.source import Source
from train.card import Card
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
    is_run = model.kind != "native" and model.path and model.path.parent == Path(model.name)
    if is_run:
        paths = (Path(model.name, name) for name in (FLOAT_ONNX, HALF_ONNX, INT8_ONNX, BUNDLE))
        forms += [resolve(path) for path in paths if path.exists() and path != model.path]
    if chosen is None:
        on_all = is_run or model.name in MODELS or model.held is not None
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


def _add_scores(
    report: dict[str, Any], contestants: list[Contestant], cards: list[Card | None], data: Source
) -> None:
    for row, contestant, card in zip(report["results"], contestants, cards, strict=True):
        if card is None or not data.has_labels(card):
            report["notes"].append(
                "Accuracy is not measured: it needs MIT-BIH and a leanbeat model, or labelled "
                "windows with --data."
            )
        elif card.trained:
            test, external = data.unseen(card)
            logits = contestant.predict(test.windows, progress)
            row |= scores_on(test, logits, None if external else card.split)
            report["notes"].append(protocol_note(card, len(test), external))
            subject = f"{row['model']} on {row['engine']}, {row['precision']}"
            report["warnings"] += collapse_warning(collapses(row["per_class"]), subject)


def run(args: Namespace) -> dict[str, Any]:
    chosen = None if args.engines is None else _chosen_engines(args.engines)
    data = Source(args.data, may_simulate=True)
    models = [open_model(args, data, name) for name in args.models]
    if args.csv:
        check_writable(args.csv, folder=False)
    notes = [] if chosen or "openvino" in installed_engines() else [f"{_NO_OPENVINO}."]

    with tempfile.TemporaryDirectory() as folder:
        contestants, windows, cards = [], [], []
        for index, model in enumerate(models):
            shape = model.card.input.shape if model.card else model.runner().input_shape
            beats, _ = data.examples(model.card, shape, BATCH)
            found = _contestants(model, chosen, Path(folder, str(index)), notes)
            contestants += found
            windows += [beats] * len(found)
            cards += [model.card] * len(found)
        report = compare(contestants, windows, Method(args.threads, args.seconds), progress)
        report["notes"] = notes
        report["warnings"] = [f"{r['model']}: {n}" for r in report["results"] for n in r["notices"]]
        if not args.no_accuracy:
            _add_scores(report, contestants, cards, data)
            report["warnings"] += data.warnings
    report |= {key: list(dict.fromkeys(report[key])) for key in ("notes", "warnings")}
    if args.csv:
        write_atomically(args.csv, to_csv(report))
    return report


def show(report: dict[str, Any]) -> str:
    return page([comparison(report)], report["warnings"])
