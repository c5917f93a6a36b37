"""`leanbeat report`: runs and result files, written up as one HTML page."""

from __future__ import annotations

import os
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from leanbeat.base.errors import InputError, Unreachable
from leanbeat.base.progress import tracked
from leanbeat.bench.pages.report import NOT_DRAWN, Subject, card_of, write_report_page
from leanbeat.bench.results import RunReport, read_reports
from leanbeat.bench.weights import histogram, layer_weights, sparsity
from leanbeat.console import progress
from leanbeat.deploy.artefact import CHECKPOINT, FLOAT_ONNX, Artefact
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import EXTERNAL, Card
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.outputs.authorship import REPORT
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.settings.engines import ReportSettings

if TYPE_CHECKING:
    from torch import nn

_WANTED = "give the --out folder of a run, or what `leanbeat bench --json` printed"


def _result_file(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path} does not exist: {_WANTED}")
    if path.is_dir() and not (path / REPORT).is_file():
        inner = min(path.glob(f"*/{REPORT}"), default=None)
        raise InputError(
            f"{path} holds no {REPORT}: " + (f"try {inner.parent}" if inner else _WANTED)
        )
    if path.suffix.lower() in (".safetensors", ".onnx", ".html"):
        raise InputError(f"{path} is no result file: {_WANTED}")
    return path / REPORT if path.is_dir() else path


def _model(file: Path, name: str, card: Card) -> Artefact | str:
    """The run's own model of that name, or why there is none."""
    path = file.with_name(name)
    if file.name != REPORT or not path.is_file():
        return f"there is no {name} with these results"
    if name == CHECKPOINT and card.architecture == EXTERNAL:
        return f"{name} opens only with your code"
    model = Artefact(str(path), "checkpoint" if name == CHECKPOINT else "onnx", path)
    try:
        return model if model.card == card else f"{name} is of another run than {REPORT}"
    except InputError as error:
        return str(error)


def _test_beats(run: RunReport, card: Card, data: Source) -> Beats | str:
    """The very beats that the run was scored on, or why they cannot be had."""
    scored = run["results"][-1] if "results" in run else run
    if "beats" not in scored:
        return "the run had no real beats to score"
    try:
        test, external = data.unseen(card)
    except (InputError, Unreachable) as error:
        return str(error).removesuffix(".")
    counts = {name: own.get("beats") for name, own in scored.get("per_class", {}).items()}
    if external or test.counts() != counts:
        return "the data at hand is not what this run was scored on: give that with --data"
    return test


def _subject(run: RunReport, file: Path, data: Source, warnings: list[str]) -> Subject:
    """Runs of `train`, and of earlier releases, record nothing of their weights."""
    card = card_of(run)
    if card is None:
        return Subject(run, "", "")
    checkpoint = _model(file, CHECKPOINT, card)
    if "sparsity" not in run:
        model = _model(file, FLOAT_ONNX, card) if "results" in run else checkpoint
        if isinstance(model, Artefact):
            layers, name = layer_weights(model), "after" if "results" in run else "as fitted"
            run = run | {"sparsity": sparsity(layers), "histograms": {name: histogram(layers)}}
    if not card.trained:
        return Subject(run, "", "")
    if not card.plain:
        return Subject(run, NOT_DRAWN, "")

    def absent(what: str, why: str) -> str:
        warnings.append(f"{run['name']}: {what}: {why}.")
        return f"{what}: {why}."

    test = _test_beats(run, card, data)
    if isinstance(test, str):
        return Subject(run, absent("No beats are drawn", test), "")
    network: nn.Module | str = (
        absent("No Grad-CAM", checkpoint)
        if isinstance(checkpoint, str)
        else checkpoint.checkpoint.network
    )
    return Subject(run, test, network)


def _name_apart(found: list[tuple[RunReport, Path]]) -> None:
    """Runs of one name get the folders in which they differ, or in one file a number."""
    for name, count in Counter(own["name"] for own, _ in found).items():
        if count == 1:
            continue
        alike = [(own, file.resolve().parent) for own, file in found if own["name"] == name]
        shared = os.path.commonpath([folder.parent for _, folder in alike])
        for number, (own, folder) in enumerate(alike, 1):
            place = (folder.parent if folder.name == name else folder).relative_to(shared)
            own["name"] = (place / name).as_posix()
            if sum(folder == other for _, other in alike) > 1:
                own["name"] += f" ({number})"


def run(settings: ReportSettings) -> dict[str, Any]:
    files = list({file.resolve(): file for file in map(_result_file, settings.runs)}.values())
    if settings.out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {settings.out} is to be a web page: end its name with .html")
    Guard.of(settings, *files).check_file(settings.out)
    if settings.data and not settings.data.exists():
        raise InputError(f"--data {settings.data} does not exist: give the data that the runs had")
    found = [(own, file) for file in files for own in read_reports(file)]
    _name_apart(found)
    data, warnings, subjects = Source(settings.data, may_simulate=False), list[str](), []
    for own, file in tracked(found, "reading runs", progress):
        subjects.append(_subject(own, file, data, warnings))
    write_report_page(settings.out, subjects)
    return {
        "out": str(settings.out),
        "runs": [own["name"] for own, _ in found],
        "warnings": warnings,
    }
