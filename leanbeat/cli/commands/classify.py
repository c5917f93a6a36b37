"""`leanbeat classify`: a recording's beats, found and labelled."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from tabulate import tabulate

from leanbeat.base.documents import LongList
from leanbeat.console import page, progress
from leanbeat.ecg.recordings import Signal, open_signal
from leanbeat.gateway import labels
from leanbeat.gateway import run as gateway
from leanbeat.gateway.summary import Tally, doubts, summary_rows

_SHOW_PROGRESS_PAST = 5_000_000  # samples


def _write_page(args: Namespace, signal: Signal, found: labels.Labels, report: Any) -> None:
    from leanbeat.bench.pages.recording import write_recording_page

    progress("writing the page", 0, 1)
    write_recording_page(
        args.report,
        title=args.recording.name,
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


def run(args: Namespace) -> dict[str, Any]:
    model = gateway.open_model(args.model)
    if model.described().input.multi_label:
        from leanbeat.pipeline import strips

        return strips.classify(model, args)
    gateway.check_model(model)
    for path in args.out:
        labels.check_output(path, args.recording)
    if args.report:
        labels.check_output(args.report, args.recording, (".html", ".htm"))
    signal = open_signal(args.recording, args.fs, args.lead, gateway.preferred_leads(model))
    work = gateway.ChainRun(model, gateway.ready(model), signal, str(args.recording))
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
    for path in args.out:
        labels.write(path, found, report)
    if args.report:
        _write_page(args, signal, found, report)
    return report | {"files": [str(path) for path in (*args.out, args.report) if path]}


def show(report: dict[str, Any]) -> str:
    if "strips" in report:
        from leanbeat.pipeline import strips

        return strips.show(report)
    signal = f"{report['lead'] or 'unnamed'}, at {report['fs']:g} Hz"
    rows = [("lead", signal), *summary_rows(report["summary"]), ("model", report["model"])]
    parts = [tabulate(rows, tablefmt="plain", disable_numparse=True), gateway.NOT_A_DIAGNOSIS]
    parts += [f"Wrote {', '.join(report['files'])}."] * bool(report["files"])
    return page(parts, report["warnings"])
