"""`leanbeat classify` with a model of strips: the labels of each strip of a recording."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, softmax
from tabulate import tabulate

from leanbeat.base.errors import InputError
from leanbeat.base.progress import tracked
from leanbeat.console import page, progress, remark
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.runner import run_all
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import tianchi
from leanbeat.ecg.recordings.opening import open_signal
from leanbeat.ecg.records import Recording, read_recording
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.ecg.windows.strips import cut_strip, strip_starts
from leanbeat.gateway.summary import NOT_AN_ALARM
from leanbeat.settings.gateway import ClassifySettings


def _one_lead(path: Path, settings: ClassifySettings, leads: tuple[str, ...]) -> Recording:
    """From a file in any format. A gap is bridged with a straight line."""
    signal = open_signal(path, settings.fs, settings.lead, leads)
    samples = np.concatenate([np.empty(0), *signal.blocks()])
    known = np.flatnonzero(np.isfinite(samples))
    if len(known) == 0:
        raise InputError(f"{path} holds no samples: copy or export it again")
    whole = np.interp(np.arange(len(samples)), known, samples[known])
    for warning in signal.warnings:
        remark(warning)
    return Recording((signal.lead,), signal.fs_hz, whole[None])


def _read(path: Path, settings: ClassifySettings, recipe: InputRecipe) -> Recording:
    if recipe.cut == "record":
        return _one_lead(path, settings, recipe.leads)
    if settings.fs:
        raise InputError("a model of strips takes the rate from the file: leave out --fs")
    leads, ending = (settings.lead,) if settings.lead else recipe.leads, path.suffix.lower()
    if ending == ".txt" and path.is_file():
        return tianchi.read(path, leads, recipe.every_lead)
    record = path.with_suffix("") if ending in (".hea", ".dat", ".mat", ".atr") else path
    if not record.name or not record.with_name(f"{record.name}.hea").is_file():
        raise InputError(
            f"{path} is no recording: give a WFDB record's header, or a Tianchi text file"
        )
    return read_recording(record, leads, recipe.every_lead)


def _labels(card: Card, logits: np.ndarray) -> dict[str, float]:
    """Those that a strip gets, each with its probability."""
    if card.output.one_class:
        return {card.classes[logits.argmax()]: float(softmax(logits).max())}
    return {name: float(expit(x)) for name, x in zip(card.classes, logits, strict=True) if x > 0}


def classify(model: Artefact, path: Path, settings: ClassifySettings) -> dict[str, Any]:
    card = model.described()
    if settings.out or settings.report:
        raise InputError(f"{model.name} labels strips: leave out --out and --report")
    if settings.lead and card.input.every_lead:
        raise InputError(f"{model.name} takes {', '.join(card.input.leads)}: leave out --lead")
    recording = _read(path, settings, card.input)
    starts = strip_starts(recording, card.input)
    cut = [cut_strip(recording, s, card.input) for s in tracked(starts, "cutting strips", progress)]
    logits = run_all(model.runner(), np.stack(cut), "classifying", progress)
    strips = [
        {
            "sample": start,
            "time": start / recording.fs_hz,
            "labels": _labels(card, own),
        }
        for start, own in zip(starts, logits, strict=True)
    ]
    return {"model": model.name, "fs": recording.fs_hz, "strips": strips, "warnings": card.notices}


def show(report: dict[str, Any]) -> str:
    lines = [
        (f"{strip['time']:.1f}", ", ".join(strip["labels"]) or "-") for strip in report["strips"]
    ]
    table = tabulate(lines, ["seconds", "labels"], disable_numparse=True, colalign=["right"])
    return page([table, NOT_AN_ALARM], report["warnings"])
