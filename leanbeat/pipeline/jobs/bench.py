"""`leanbeat bench`: any artefacts, on any engines, side by side; and earlier results with them."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.base.files import write_atomically
from leanbeat.bench import results
from leanbeat.bench.compare import Candidate, Method, compare
from leanbeat.bench.cuda import compare_on_gpu
from leanbeat.bench.merge import merge
from leanbeat.bench.profile import profile
from leanbeat.bench.tables import to_csv
from leanbeat.console import progress
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.runner import BATCH
from leanbeat.ecg.card import Card
from leanbeat.ecg.metrics.scores import collapses
from leanbeat.ecg.windows.ragged import at_length
from leanbeat.pipeline.comparing import candidates, choose, own_forms
from leanbeat.pipeline.data.examples import example_windows
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.opening import open_model
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.pipeline.scoring import collapse_warning, protocol_note, scores_on
from leanbeat.settings.engines import BenchSettings


def _add_scores(
    report: dict[str, Any], candidates: list[Candidate], cards: list[Card | None], data: Source
) -> None:
    tested: dict[object, str] = {}  # the first model on each set of test beats
    for row, candidate, card in zip(report["results"], candidates, cards, strict=True):
        if card is None or not data.has_labels(card):
            report["notes"].append(
                "Accuracy is not measured: it needs MIT-BIH and a leanbeat model, or labelled "
                "windows with --data."
            )
        elif card.trained:
            test, external = data.unseen(card)
            logits = candidate.predict(test.windows, progress)
            row |= scores_on(test, logits, None if external else card.split)
            report["notes"].append(protocol_note(card, len(test), external))
            tested.setdefault((card.task, card.input.unit, card.split), row["model"])
            subject = f"{row['model']} on {row['engine']}, {row['precision']}"
            report["warnings"] += collapse_warning(collapses(row["per_class"]), subject)
    if len(tested) > 1:
        report["warnings"].append(
            f"NOT COMPARABLE: {' and '.join(tested.values())} are scored on different test beats. "
            "To compare accuracy, train them with the same --task and --protocol."
        )


def _input_shape(model: Artefact) -> tuple[int, ...]:
    if model.card:
        return model.card.input.shape
    return model.graph.input_shape if model.kind == "tensorrt" else model.runner().input_shape


def _measure(settings: BenchSettings, models: list[Artefact], data: Source) -> dict[str, Any]:
    notes: list[str] = []
    device = settings.device or ("cuda" if any(m.kind == "tensorrt" for m in models) else "cpu")
    if device == "cuda" and settings.threads != 1:
        raise InputError("--threads is for the CPU: leave it out, or give --device cpu")
    choice = choose(settings.engines, device, models, notes)

    with tempfile.TemporaryDirectory() as folder:
        field, windows, cards = [], [], []
        for index, model in enumerate(models):
            beats, _ = example_windows(data, model.card, _input_shape(model), BATCH)
            found = candidates(model, choice, beats, Path(folder, str(index)), notes)
            field += found
            windows += [beats] * len(found)
            cards += [model.card] * len(found)
        if settings.profile and all(own.engine != "native" for own in field):
            raise InputError("--profile is of the native engine: give a bundle or --engines native")
        side_by_side = compare_on_gpu if device == "cuda" else compare
        report = side_by_side(field, windows, Method(settings.threads, settings.seconds), progress)
        for row, own, beats in zip(report["results"], field, windows, strict=True):
            if settings.profile and own.engine == "native":
                progress(f"profiling {own.label}", 0, 1)
                usual = at_length(beats, own.artefact.runner().input_shape[1])
                row["profile"] = profile(own.artefact, usual, settings.seconds)
                progress(f"profiling {own.label}", 1, 1)
        report["notes"] = notes
        report["warnings"] = [f"{r['model']}: {n}" for r in report["results"] for n in r["notices"]]
        if not settings.no_accuracy:
            _add_scores(report, field, cards, data)
            report["warnings"] += data.warnings
    return report | {key: list(dict.fromkeys(report[key])) for key in ("notes", "warnings")}


def run(settings: BenchSettings) -> dict[str, Any]:
    files = {name: path for name in settings.all_models if (path := results.as_result_file(name))}
    names = [name for name in settings.all_models if name not in files]
    runs = [run for path in files.values() for run in results.read_runs(path)]
    if not names and (settings.engines or settings.device):
        raise InputError("result files are not measured again: leave out --engines and --device")
    if files and settings.profile:
        raise InputError("--profile does not go with result files: profile the models alone")
    data = Source(settings.data, may_simulate=True)
    models = [open_model(settings, data, name, alone=len(names) < 2) for name in names]
    if settings.csv:
        forms = (form for model in models for form in own_forms(model))
        Guard.of(settings, *files.values(), *forms).check_file(settings.csv)
    report = _measure(settings, models, data) if names else {}
    if files:
        report = merge(runs + ([results.as_run(report, "this run")] if names else []))
    if settings.csv:
        write_atomically(settings.csv, to_csv(report))
    return report
