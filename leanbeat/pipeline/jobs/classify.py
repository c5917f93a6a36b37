"""`leanbeat classify`: the beats and episodes of one recording, or a table of many."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from leanbeat.base.documents import json_pieces
from leanbeat.base.errors import InputError
from leanbeat.base.files import write_atomically
from leanbeat.base.progress import tracked
from leanbeat.bench.spreadsheet import csv_text
from leanbeat.console import progress, starting_engine
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.runner import Runner
from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.monitor import KINDS, live
from leanbeat.ecg.recordings import Signal, open_signal
from leanbeat.ecg.recordings.formats.wfdb_files import record_of
from leanbeat.gateway import labels
from leanbeat.gateway import run as gateway
from leanbeat.gateway.document import classified
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.settings.gateway import PAGE_ENDINGS, ClassifySettings

_FIGURES = (
    *("duration_s", "beats", "heart_rate_bpm", "lowest_heart_rate_bpm", "highest_heart_rate_bpm"),
    *("ectopic_burden", "af_burden", "unreadable_s"),
)


def _write_page(path: Path, title: str, signal: Signal, found: labels.Labels, report: Any) -> None:
    from leanbeat.bench.pages.recording import write_recording_page

    progress("writing the page", 0, 1)
    write_recording_page(
        path, report, title=title, unit=signal.unit, blocks=signal.blocks(), beats=found.all_beats()
    )
    progress("writing the page", 1, 1)


def _ready(model: Artefact) -> Runner:
    with starting_engine():
        return gateway.ready(model)


def _opened(path: Path, model: Artefact, settings: ClassifySettings) -> Signal:
    return open_signal(path, settings.fs, settings.lead, gateway.preferred_leads(model))


def _one(path: Path, model: Artefact, settings: ClassifySettings) -> dict[str, Any]:
    guard = Guard.of(settings, model)
    for out in settings.out:
        labels.check_ending(out)
        guard.check_file(out, known_as_ours=labels.unsigned_beats(out) is not None)  # so far
    if settings.report:
        labels.check_ending(settings.report, PAGE_ENDINGS)
        guard.check_file(settings.report)
    signal = _opened(path, model, settings)
    report, found = classified(gateway.ChainRun(model, _ready(model), signal, str(path)), progress)
    for out in settings.out:
        guard.check_file(out, known_as_ours=labels.holds_same_beats(out, found))
    for out in settings.out:
        labels.write(out, found, report)
    if settings.report:
        _write_page(settings.report, path.name, signal, found, report)
    return report | {"files": [str(out) for out in (*settings.out, settings.report) if out]}


def _distinct(paths: tuple[Path, ...]) -> list[Path]:
    """Each recording once: `mitdb/*` names a WFDB record by its header, signal and annotations."""
    headers = {path.absolute().with_suffix("") for path in paths if path.suffix == ".hea"}

    def belongs_to_a_header(path: Path) -> bool:
        if path.suffix.lower() in labels.ANNOTATIONS:
            return path.absolute().with_suffix("") in headers
        return path.suffix != ".hea" and record_of(path.absolute()) in headers

    return [path for path in dict.fromkeys(paths) if not (headers and belongs_to_a_header(path))]


def _table(rows: list[dict[str, Any]]) -> Iterator[list[Any]]:
    titles = [*_FIGURES, *SYMBOLS, "longest_pause_s", "sdnn_ms", "rmssd_ms"]
    titles += [f"{kind}_{unit}" for kind in KINDS for unit in ("episodes", "s")]
    yield ["recording", "fs", "lead", *titles, "warnings", "error"]
    for row in rows:
        if "error" in row:
            yield [row["recording"], *[None] * (len(titles) + 3), row["error"]]
            continue
        own = row["summary"]
        figures = [*(own[key] for key in _FIGURES), *own["counts"].values()]
        figures += [own["longest_pause"] and own["longest_pause"]["seconds"]]
        figures += [own["variability"][key] for key in ("sdnn_ms", "rmssd_ms")]
        figures += [kind[key] for kind in own["episodes"].values() for key in ("count", "seconds")]
        yield [row["recording"], row["fs"], row["lead"], *figures, " ".join(row["warnings"]), None]


def _many(paths: list[Path], model: Artefact, settings: ClassifySettings) -> dict[str, Any]:
    """One that cannot be read gets its message in its row, and the others go on."""
    if settings.report:
        raise InputError("--report shows one recording: give only one, or leave it out")
    guard = Guard.of(settings, model)
    for out in settings.out:
        labels.check_ending(out, (".csv", ".json"))
        guard.check_file(out)
    runner, rows = _ready(model), []
    for path in tracked(paths, "classifying", progress):
        try:
            work = gateway.ChainRun(model, runner, _opened(path, model, settings), str(path))
            own = classified(work)[0]
            own = {key: own[key] for key in ("fs", "lead", "summary", "episodes", "warnings")}
        except InputError as error:
            own = {"error": " ".join(str(error).split())}
        rows.append({"recording": str(path), **own})
    failed = [row for row in rows if "error" in row]
    if len(failed) == len(rows):
        raise InputError(f"none of the {len(rows)} recordings can be read: {failed[0]['error']}")
    report = {"model": model.name, "recordings": rows, "warnings": model.described().notices}
    for out in settings.out:
        text = (
            csv_text(_table(rows)) if out.suffix.lower() == ".csv" else "".join(json_pieces(report))
        )
        write_atomically(out, text.encode(errors="backslashreplace"))
    if failed:
        first = failed[0]["error"]
        report["error"] = f"{len(failed)} of {len(rows)} recordings cannot be read. First: {first}"
    return report | {"files": [str(out) for out in settings.out]}


def run(settings: ClassifySettings, as_table: bool = False) -> dict[str, Any]:
    """Several recordings always give a table."""
    model, paths = gateway.open_model(settings.model), _distinct(settings.recordings)
    if model.described().input.is_strip:
        from leanbeat.pipeline import strips

        if len(paths) > 1:
            raise InputError(f"{model.name} labels the strips of one recording: give only one")
        return strips.classify(model, paths[0], settings)
    gateway.check_model(model)
    if as_table or len(paths) > 1:
        return _many(paths, model, settings)
    return _one(paths[0], model, settings)


def _in_memory(samples: Any, fs_hz: Any, lead: Any) -> Signal:
    if fs_hz is None:
        raise InputError("samples do not say their rate: give it in Hz, as in fs=130")
    if lead is not None:
        raise InputError("`lead` chooses among those of a file: give the samples of one lead alone")
    array = live.as_samples(samples)
    return Signal(live.checked_rate(fs_hz), "", "", len(array), lambda: iter([array]), [])


def from_python(recording: Any, fs_hz: Any, options: dict[str, Any]) -> dict[str, Any]:
    """`leanbeat.classify`"""
    if alone := isinstance(recording, str | os.PathLike):
        recording = [recording]
    outs = options.pop("out", None) or ()
    outs = tuple(map(Path, [outs] if isinstance(outs, str | os.PathLike) else outs))
    is_list = isinstance(recording, list | tuple) and len(recording) > 0
    if is_list and all(isinstance(own, str | os.PathLike) for own in recording):
        paths = tuple(Path(own).expanduser() for own in recording)
        settings = ClassifySettings.from_keywords(
            options | {"fs": fs_hz}, recordings=paths, out=outs
        )
        report = run(settings, as_table=not alone)
    else:
        signal = _in_memory(recording, fs_hz, options.pop("lead", None))
        model = gateway.open_model(os.fspath(options.pop("model", None) or gateway.DEFAULT_MODEL))
        if outs or any(options.values()):
            raise InputError("with samples, give only fs and model: the other options need a path")
        gateway.check_model(model)
        work = gateway.ChainRun(model, _ready(model), signal, "the signal")
        report = classified(work)[0] | {"files": []}
    return dict(json.loads("".join(json_pieces(report))))
