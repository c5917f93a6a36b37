"""`leanbeat classify`: a recording's beats, found and labelled."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tabulate import tabulate

from leanbeat.base.documents import LongList
from leanbeat.console import page, progress, starting_engine
from leanbeat.ecg.recordings import Signal, open_signal
from leanbeat.gateway import labels
from leanbeat.gateway import run as gateway
from leanbeat.gateway.summary import Tally, doubts, summary_rows
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.settings.gateway import ClassifySettings

_SHOW_PROGRESS_PAST = 5_000_000  # samples


def _write_page(path: Path, title: str, signal: Signal, found: labels.Labels, report: Any) -> None:
    from leanbeat.bench.pages.recording import write_recording_page

    progress("writing the page", 0, 1)
    write_recording_page(
        path,
        title=title,
        lead=signal.lead,
        unit=signal.unit,
        fs_hz=signal.fs_hz,
        blocks=signal.blocks(),
        beats=found.all_beats(),
        unreadable=[(own["start"], own["end"], own["reason"]) for own in report["unreadable"]],
        summary=[*summary_rows(report["summary"]), ("model", report["model"])],
        notes=report["warnings"],
    )
    progress("writing the page", 1, 1)


def run(settings: ClassifySettings) -> dict[str, Any]:
    model = gateway.open_model(settings.model)
    if model.described().input.multi_label:
        from leanbeat.pipeline import strips

        return strips.classify(model, settings)
    gateway.check_model(model)
    guard = Guard.of(settings, model)
    for path in settings.out:
        labels.check_ending(path)
        guard.check_file(path, known_as_ours=labels.unsigned_beats(path) is not None)  # so far
    if settings.report:
        labels.check_ending(settings.report, (".html", ".htm"))
        guard.check_file(settings.report)
    signal = open_signal(
        settings.recording, settings.fs, settings.lead, gateway.preferred_leads(model)
    )
    with starting_engine():
        runner = gateway.ready(model)
    work = gateway.ChainRun(model, runner, signal, str(settings.recording))
    found, tally, total = labels.Labels(signal.fs_hz), Tally(signal.fs_hz), signal.samples or 0
    for events in work:
        found.add(events)
        tally.add(events)
        if total > _SHOW_PROGRESS_PAST:
            progress("classifying", min(work.samples, total), total)
    summary = tally.summary(work.samples)
    warnings = model.described().notices + signal.warnings + doubts(summary)
    report = {
        "model": model.name,
        "fs": signal.fs_hz,
        "lead": signal.lead,
        "summary": summary,
        "unreadable": found.stretches(),
        "warnings": warnings,
        "beats": LongList(lambda: (gateway.beat_json(b, signal.fs_hz) for b in found.beats())),
    }
    for path in settings.out:
        guard.check_file(path, known_as_ours=labels.holds_same_beats(path, found))
    for path in settings.out:
        labels.write(path, found, report)
    if settings.report:
        _write_page(settings.report, settings.recording.name, signal, found, report)
    return report | {"files": [str(path) for path in (*settings.out, settings.report) if path]}


def show(report: dict[str, Any]) -> str:
    if "strips" in report:
        from leanbeat.pipeline import strips

        return strips.show(report)
    signal = f"{report['lead'] or 'unnamed'}, at {report['fs']:g} Hz"
    rows = [("lead", signal), *summary_rows(report["summary"]), ("model", report["model"])]
    parts = [tabulate(rows, tablefmt="plain", disable_numparse=True), gateway.NOT_A_DIAGNOSIS]
    parts += [f"Wrote {', '.join(report['files'])}."] * bool(report["files"])
    return page(parts, report["warnings"])
