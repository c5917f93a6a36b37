"""`leanbeat classify` with a model of strips: the labels of each strip of a recording."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit
from tabulate import tabulate

from leanbeat.base.errors import InputError
from leanbeat.base.progress import tracked
from leanbeat.console import page, progress
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.runner import run_all
from leanbeat.ecg.datasets import tianchi
from leanbeat.ecg.records import Recording, read_recording
from leanbeat.ecg.windows.strips import cut_strip, strip_starts
from leanbeat.gateway.summary import NOT_AN_ALARM
from leanbeat.settings.gateway import ClassifySettings


def _read(path: Path, leads: tuple[str, ...], every: bool) -> Recording:
    ending = path.suffix.lower()
    if ending == ".txt" and path.is_file():
        return tianchi.read(path, leads, every)
    record = path.with_suffix("") if ending in (".hea", ".dat", ".mat", ".atr") else path
    if not record.name or not record.with_name(f"{record.name}.hea").is_file():
        raise InputError(
            f"{path} is no recording: give a WFDB record's header, or a Tianchi text file"
        )
    return read_recording(record, leads, every)


def classify(model: Artefact, path: Path, settings: ClassifySettings) -> dict[str, Any]:
    card = model.described()
    if settings.fs or settings.out or settings.report:
        raise InputError(f"{model.name} labels strips: leave out --fs, --out and --report")
    if settings.lead and card.input.every_lead:
        raise InputError(f"{model.name} takes {', '.join(card.input.leads)}: leave out --lead")
    leads = (settings.lead,) if settings.lead else card.input.leads
    recording = _read(path, leads, card.input.every_lead)
    starts = strip_starts(recording, card.input)
    cut = [cut_strip(recording, s, card.input) for s in tracked(starts, "cutting strips", progress)]
    logits = run_all(model.runner(), np.stack(cut), "classifying", progress)
    strips = [
        {
            "sample": start,
            "time": start / recording.fs_hz,
            "labels": {
                name: float(expit(x)) for name, x in zip(card.classes, own, strict=True) if x > 0
            },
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
