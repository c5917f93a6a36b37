"""`leanbeat evaluate --end-to-end`: the whole chain on the test records, from their raw samples."""

from __future__ import annotations

from typing import Any

import numpy as np
from tabulate import tabulate

from leanbeat.base.errors import InputError
from leanbeat.base.progress import tracked
from leanbeat.bench.tables import class_scores, percent, score_headline
from leanbeat.console import page, paragraphs, progress, starting_engine
from leanbeat.deploy.artefact import Artefact
from leanbeat.ecg.front import BEAT, cuts
from leanbeat.ecg.metrics import ec57
from leanbeat.ecg.metrics.scores import collapses
from leanbeat.ecg.records import read_record
from leanbeat.gateway import chain
from leanbeat.gateway import run as gateway
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.scoring import collapse_warning, protocol_note

_METHOD = (
    "End to end: beats are matched within 150 ms, from each record's first sample, except in "
    "ventricular flutter. Se and +P follow EC57, where calling an F beat V is no fault. Accuracy "
    "and the table of classes excuse nothing, and count missed and false beats as wrong."
)
_HELD_OUT = "Only held-out beats count, and the false beats that come just before one."


def scored(model: Artefact, data: Source) -> dict[str, Any]:
    gateway.check_model(model)
    if data.own.file is not None:
        raise InputError(f"{data.own.path} holds cut windows: give --data a folder of WFDB records")
    with starting_engine():
        card, runner = model.described(), gateway.ready(model)
    (test, external), (_, paths) = data.unseen(card), data.record_paths(card)
    whole = external or card.split.protocol == "inter"
    records, total = [], np.zeros((ec57.NO_BEAT + 1,) * 2, np.int64)
    for number in tracked(np.unique(test.records).tolist(), "running the chain", progress):
        record = read_record(paths[number], card.input.leads)
        events = chain.labelled_whole(runner, card, record.fs_hz, record.signal_mv)
        beats = events[events["kind"] == BEAT]
        held_out = None if whole else test.samples[test.records == number]
        counts = ec57.compare(record, beats["sample"], beats["label"], held_out)
        lost_s = float((events["end"] - events["sample"]).sum() / record.fs_hz)
        records.append({"record": record.name, **ec57.statistics(counts), "unreadable_s": lost_s})
        total += counts
    classes = tuple(name for name in ec57.CLASSES if name in cuts.beat_labels(card))
    scores = ec57.strict_scores(total, classes)
    found = collapses(scores["per_class"])
    return {
        "protocol": "external" if external else card.split.protocol,
        "fold": None if external else card.split.fold,
        **scores,
        **ec57.statistics(total),
        "unreadable_s": sum(own["unreadable_s"] for own in records),
        "records": records,
        "collapsed": list(found),
        "notes": [protocol_note(card, scores["beats"], external), _METHOD]
        + [_HELD_OUT] * (not whole),
        "warnings": card.notices + collapse_warning(found, "this model"),
    }


def show(report: dict[str, Any]) -> str:
    def row(name: str, own: dict[str, Any]) -> list[str]:
        qrs, rates = own["qrs"], ("sensitivity", "positive_predictivity")
        counts = (qrs["true"] + qrs["missed"], qrs["missed"], qrs["false"])
        shares = (percent(own[kind][rate]) for kind in ("qrs", "V", "S") for rate in rates)
        return [name, *map("{:,}".format, counts), *shares, f"{own['unreadable_s']:.0f}"]

    rows = [*(row(own["record"], own) for own in report["records"]), row("gross", report)]
    titles = [f"{kind} {rate}" for kind in ("QRS", "V", "S") for rate in ("Se", "+P")]
    titles = ["record", "beats", "missed", "false", *titles, "unreadable s"]
    table = tabulate(rows, titles, disable_numparse=True, stralign="right")
    parts = [table, score_headline(report), class_scores(report), paragraphs(report["notes"])]
    return page(parts, report["warnings"])
