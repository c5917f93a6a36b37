"""`leanbeat bench`: any artefacts, on any engines, side by side; and earlier results with them."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.base.files import write_atomically
from leanbeat.bench import results
from leanbeat.bench.compare import Candidate, Method, compare, unsteady_notes
from leanbeat.bench.cuda import compare_on_gpu
from leanbeat.bench.merge import merge
from leanbeat.bench.tables import to_csv
from leanbeat.console import progress
from leanbeat.deploy.artefact import Artefact
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.metrics.scores import all_classes, collapses
from leanbeat.ecg.windows.ragged import at_length
from leanbeat.pipeline import engines
from leanbeat.pipeline.comparing import candidates, choose, own_forms, source_of
from leanbeat.pipeline.data.examples import example_windows
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.opening import open_model
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.pipeline.scoring import collapse_warning, output_notes, protocol_note, scores_on
from leanbeat.settings.engines import BenchSettings


def _test_beats(cards: list[Card], data: Source, notes: list[str]) -> list[tuple[Beats, bool]]:
    """For each card, with whether they are external to it.

    A model to which the data is new would be scored on all of it. Beside one that was fitted to
    that data, it gets the other's held-out windows, so that the table has one set.
    """
    unseen = [data.unseen(card) for card in cards]
    pairs = list(zip(cards, unseen, strict=True))
    fitted = next((card for card, (_, new) in pairs if data.own.serves(card) and not new), None)
    tests = []
    for card, (test, external) in pairs:
        if external and fitted:
            test = data.splits(replace(card, split=fitted.split)).test
            notes.append(
                "A model that is new to this data is scored on the same held-out windows; "
                "external: they count only if it never saw them."
            )
        else:
            notes.append(protocol_note(card, len(test), external))
        tests.append((test, external))
    return tests


def _add_scores(
    report: dict[str, Any], candidates: list[Candidate], cards: list[Card | None], data: Source
) -> None:
    scored = []
    for row, candidate, card in zip(report["results"], candidates, cards, strict=True):
        if card is None or not data.has_labels(card):
            report["notes"].append(
                "Accuracy is not measured: it needs MIT-BIH and a leanbeat model, or labelled "
                "windows with --data."
            )
        elif card.trained:
            scored.append((row, candidate, card))
    tests = _test_beats([card for _, _, card in scored], data, report["notes"])
    tested: dict[object, str] = {}  # the first model on each set of test beats
    for (row, candidate, card), (test, external) in zip(scored, tests, strict=True):
        rows = candidate.predict(test.windows, progress)
        row |= scores_on(test, rows, None if external else card.split, card.output)
        report["notes"] += output_notes(card)
        if not external:
            tested.setdefault((card.task, card.input.unit, card.split), row["model"])
        subject = f"{row['model']} on {row['engine']}, {row['precision']}"
        report["warnings"] += collapse_warning(collapses(all_classes(row)), subject)
    if len(tested) > 1:
        report["warnings"].append(
            f"NOT COMPARABLE: {' and '.join(tested.values())} are scored on different test beats. "
            "To compare accuracy, train them with the same --task and --protocol."
        )


def _source_rows(model: Artefact, windows: np.ndarray, notes: list[str]) -> np.ndarray | None:
    if (source := source_of(model)) is not None:
        return engines.outputs(source, windows)
    notes.append(f"{model.name} is not checked here, since its source is not at hand.")
    return None


def _input_shape(model: Artefact) -> tuple[int, ...]:
    if model.card:
        return model.card.input.shape
    return model.graph.input_shape if model.kind == "tensorrt" else model.runner().input_shape


def _measure(settings: BenchSettings, models: list[Artefact], data: Source) -> dict[str, Any]:
    notes: list[str] = []
    device = settings.device or ("cuda" if any(m.kind == "tensorrt" for m in models) else "cpu")
    if device == "cuda" and settings.threads != 1:
        raise InputError("--threads is for the CPU: leave it out, or give --device cpu")
    choice = replace(choose(settings.engines, device, models, notes), threads=settings.threads)

    with tempfile.TemporaryDirectory() as folder:
        field, windows, expected, cards = [], [], [], []
        for index, model in enumerate(models):
            shape = _input_shape(model)
            beats, _ = example_windows(data, model.card, shape, engines.VERIFIED_BEATS)
            found = candidates(model, choice, beats, Path(folder, str(index)), notes)
            usual = at_length(beats, shape[1])
            field += found
            windows += [usual] * len(found)
            expected += [_source_rows(model, usual, notes)] * len(found)
            cards += [model.card] * len(found)
        if settings.profile and all(own.engine != "native" for own in field):
            raise InputError("--profile is of the native engine: give a bundle or --engines native")
        method = Method(
            settings.threads, settings.seconds, layers="profile" if settings.profile else None
        )
        if device == "cuda":
            report = compare_on_gpu(field, windows, method, progress, expected)
        else:
            report = compare(field, windows, method, progress, expected)
            notes += unsteady_notes(report["results"])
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
