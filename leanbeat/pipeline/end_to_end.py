"""`leanbeat evaluate --end-to-end`: the whole chain on annotated records, from raw samples."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

from leanbeat.base.errors import InputError
from leanbeat.base.progress import tracked
from leanbeat.bench.tables import class_scores, percent, score_headline
from leanbeat.console import page, paragraphs, progress, starting_engine
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.runner import Runner
from leanbeat.ecg.beats import OWN
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.datasets.own import annotated_records
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.front import BEAT, cuts
from leanbeat.ecg.metrics import ec57, episodes
from leanbeat.ecg.metrics.scores import collapses
from leanbeat.ecg.monitor import KINDS
from leanbeat.ecg.recordings import open_signal
from leanbeat.ecg.records import Record, annotated
from leanbeat.gateway import chain
from leanbeat.gateway import run as gateway
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.scoring import collapse_warning, protocol_note

_RATES = ("sensitivity", "positive_predictivity")
_BEAT_KINDS = ("qrs", "V", "S")
_SIDES = ("by_count", "by_duration")
_METHOD = (
    "End to end: beats are matched within 150 ms, from each record's first sample, except between "
    "the [ and ] of ventricular flutter. Se and +P follow EC57 as bxb does: escape beats (j, e, n) "
    "are S, and calling an F beat V is no fault. Accuracy and the table of classes excuse nothing, "
    "count missed and false beats as wrong, and take escape beats as N. A median is over the "
    "records that have the figure."
)
_EPISODES = (
    "Episodes match by any overlap. Their reference is the rhythm notes, in records that have any; "
    "for pauses and couplets it is the reference beats. Slow and fast rates have none."
)
_HELD_OUT = "Only held-out beats count, and the false beats that come just before one."


@dataclass(frozen=True)
class _Counts:
    """Of one record."""

    name: str
    standard: np.ndarray  # see ec57.compare
    strict: np.ndarray
    episodes: dict[str, np.ndarray]  # see episodes.compare
    unreadable_s: float


def _read(path: Path, model: Artefact) -> Record:
    """As `classify` reads it: any lead's name and unit will do, and samples may be missing."""
    if not (header := path.with_name(f"{path.name}.hea")).is_file():
        raise InputError(f"{path}.atr has no header beside it: copy {header.name} and its signal")
    signal = open_signal(header, None, None, gateway.preferred_leads(model))
    samples = np.concatenate([np.empty(0, np.float32), *signal.blocks()])
    return annotated(path, signal.lead, signal.fs_hz, samples)


def _counts(record: Record, runner: Runner, card: Card, held_out: np.ndarray | None) -> _Counts:
    reports = chain.reported_whole(runner, card, record.fs_hz, record.signal_mv)
    events = chain.without_episodes(reports)
    beats = events[events["kind"] == BEAT]
    if not len(record.beat_samples):  # only its rhythm is marked
        beats = beats[:0]
    standard, strict = (
        ec57.compare(record, beats["sample"], beats["label"], held_out, escapes) for escapes in "SN"
    )
    truths = episodes.reference(record) if held_out is None else {}
    kinds = {
        kind: episodes.compare(truth, chain.spans_of(reports, kind), record.fs_hz)
        for kind, truth in truths.items()
    }
    lost_s = float((events["end"] - events["sample"]).sum() / record.fs_hz)
    return _Counts(record.name, standard, strict, kinds, lost_s)


def _figures(records: list[_Counts]) -> dict[str, Any]:
    """Gross, over these records."""
    kinds = {
        kind: episodes.statistics(np.sum(counts, axis=0))
        for kind in KINDS
        if (counts := [own.episodes[kind] for own in records if kind in own.episodes])
    }
    beats = ec57.statistics(np.sum([own.standard for own in records], axis=0))
    return beats | {"episodes": kinds, "unreadable_s": sum(own.unreadable_s for own in records)}


def _median_rates(figures: list[dict[str, Any]]) -> dict[str, float | None]:
    known = {rate: [own[rate] for own in figures if own[rate] is not None] for rate in _RATES}
    return {rate: float(np.median(values)) if values else None for rate, values in known.items()}


def _medians(rows: list[dict[str, Any]]) -> dict[str, Any]:
    kinds = {
        kind: {side: _median_rates([own[side] for own in figures]) for side in _SIDES}
        for kind in KINDS
        if (figures := [row["episodes"][kind] for row in rows if kind in row["episodes"]])
    }
    beats = {kind: _median_rates([row[kind] for row in rows]) for kind in _BEAT_KINDS}
    return beats | {"episodes": kinds}


def _database_records(card: Card) -> set[str]:
    database = None if card.task == OWN else TASKS[card.task].database
    return set(map(str, getattr(database, "records", ())))


def _is_part_of_its_database(card: Card, folder: Path | None) -> bool:
    """Then the model's own split is not there to be scored, so all its records count."""
    names, whole = set(annotated_records(folder) if folder else ()), _database_records(card)
    return bool(names & whole) and not names >= whole


def _chosen(card: Card, data: Source) -> tuple[dict[Path, np.ndarray | None], bool]:
    """Each record with the beats that count, if not all do; and whether they are external."""
    if data.own.file is not None:
        raise InputError(f"{data.own.path} holds cut windows: give --data a folder of WFDB records")
    if _is_part_of_its_database(card, data.own.path):
        assert data.own.path is not None
        return {data.own.path / name: None for name in annotated_records(data.own.path)}, True
    if data.own.serves(card) and data.own.adopted(card).data != card.data:
        folder = data.own.folder(card)
        return {folder / name: None for name in annotated_records(folder)}, True
    test, paths = data.splits(card).test, data.record_paths(card)[1]
    whole = card.split.protocol == "inter"
    return {
        paths[number]: None if whole else test.samples[test.records == number]
        for number in np.unique(test.records).tolist()
    }, False


def _already_seen(card: Card, names: list[str]) -> list[str]:
    learnt = (step.get("records") for step in card.steps)
    seen = {
        str(n) for own in learnt if isinstance(own, dict) for part in own.values() for n in part
    }
    tested = mitdb.DS2 if card.split.protocol == "inter" else ()
    seen |= _database_records(card) - set(map(str, tested))
    if not (both := [name for name in names if name in seen]):
        return []
    return [
        f"The model may have learnt from records with the names of {len(both)} of these "
        f"({both[0]} is one). If they are the same, the scores flatter it."
    ]


def scored(model: Artefact, data: Source) -> dict[str, Any]:
    gateway.check_model(model)
    card = model.described()
    chosen, external = _chosen(card, data)
    with starting_engine():
        runner = gateway.ready(model)
    records = [
        _counts(_read(path, model), runner, card, chosen[path])
        for path in tracked(list(chosen), "running the chain", progress)
    ]
    rows = [{"record": own.name, **_figures([own])} for own in records]
    classes = tuple(name for name in ec57.CLASSES if name in cuts.beat_labels(card))
    scores = ec57.strict_scores(np.sum([own.strict for own in records], axis=0), classes)
    found, whole = collapses(scores["per_class"]), all(own is None for own in chosen.values())
    warnings = card.notices + collapse_warning(found, "this model")
    if external:
        warnings += _already_seen(card, [own.name for own in records])
    note = protocol_note(card, scores["beats"], external)
    if not scores["beats"]:
        note = "These records mark no beats, so only their episodes are scored."
    return {
        "protocol": "external" if external else card.split.protocol,
        "fold": None if external else card.split.fold,
        **scores,
        **_figures(records),
        "median": _medians(rows),
        "records": rows,
        "collapsed": list(found),
        "notes": [note, _METHOD, _EPISODES if whole else _HELD_OUT],
        "warnings": warnings,
    }


def _beat_table(report: dict[str, Any]) -> str:
    def shares(own: dict[str, Any]) -> list[str]:
        return [percent(own[kind][rate]) for kind in _BEAT_KINDS for rate in _RATES]

    def row(name: str, own: dict[str, Any]) -> list[str]:
        qrs = own["qrs"]
        counts = (qrs["true"] + qrs["missed"], qrs["missed"], qrs["false"])
        return [name, *map("{:,}".format, counts), *shares(own), f"{own['unreadable_s']:.0f}"]

    rows = [*(row(own["record"], own) for own in report["records"]), row("gross", report)]
    rows.append(["median", "", "", "", *shares(report["median"]), ""])
    titles = [f"{kind} {rate}" for kind in ("QRS", "V", "S") for rate in ("Se", "+P")]
    titles = ["record", "beats", "missed", "false", *titles, "unreadable s"]
    return tabulate(rows, titles, disable_numparse=True, stralign="right")


def _episode_table(report: dict[str, Any]) -> str:
    rows = []
    for kind, own in report["episodes"].items():
        median, counts = report["median"]["episodes"][kind], own["by_count"]
        shares = [
            f"{percent(own[side][rate])} ({percent(median[side][rate])})"
            for side in _SIDES
            for rate in _RATES
        ]
        rows.append([kind, f"{counts['reference']:,}", f"{counts['reported']:,}", *shares])
    titles = ["episodes", "reference", "reported", "Se (median)", "+P (median)"]
    titles += ["Se by duration", "+P by duration"]
    return tabulate(rows, titles, disable_numparse=True, stralign="right")


def show(report: dict[str, Any]) -> str:
    parts = []
    if report["qrs"]["true"] or report["qrs"]["missed"]:
        parts += [_beat_table(report), score_headline(report), class_scores(report)]
    if report["episodes"]:
        parts.append(_episode_table(report))
    return page([*parts, paragraphs(report["notes"])], report["warnings"])
