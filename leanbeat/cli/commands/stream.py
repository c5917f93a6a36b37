"""`leanbeat stream`: samples on standard input, and a JSON line for each beat as it is known."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.console import remark, starting_engine
from leanbeat.ecg.front import BEAT
from leanbeat.ecg.recordings import live_signal
from leanbeat.gateway import run as gateway
from leanbeat.gateway.summary import Tally, doubts, summary_rows
from leanbeat.settings.gateway import StreamSettings


def _lines(events: np.ndarray, fs_hz: float) -> Iterator[str]:
    beats = iter(gateway.beat_json(events, fs_hz))
    for kind, first, end in events[["kind", "sample", "end"]].tolist():
        if kind == BEAT:
            yield next(beats)
        else:
            yield json.dumps({"unreadable": gateway.stretch(kind, first, end, fs_hz)})


def run(settings: StreamSettings) -> Iterator[str]:
    model = gateway.open_model(settings.model)
    gateway.check_model(model)
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("it reads samples from standard input: pipe them in, or use `classify`")
    with starting_engine():
        runner = gateway.ready(model)
    signal = live_signal(sys.stdin.buffer, settings.fs, settings.lead, settings.encoding)
    stopped: list[KeyboardInterrupt] = []

    def blocks() -> Iterator[np.ndarray]:
        try:
            yield from signal.blocks()
        except KeyboardInterrupt as interrupt:  # the usual end of a live signal
            stopped.append(interrupt)

    work = gateway.ChainRun(model, runner, replace(signal, blocks=blocks), "standard input")
    tally = Tally(signal.fs_hz)
    for notice in model.described().notices:
        remark(notice)
    warned = 0
    for events in work:
        for warning in signal.warnings[warned:]:  # at once, since a live signal may never end
            remark(warning)
        warned = len(signal.warnings)
        if len(events):
            tally.add(events)
            yield "".join(f"{line}\n" for line in _lines(events, signal.fs_hz))
    summary = tally.summary(work.samples)
    rows = [f"{name}: {value}" for name, value in summary_rows(summary)]
    remark("\n".join([*rows, gateway.NOT_A_DIAGNOSIS, *doubts(summary)]))
    if stopped:
        raise stopped[0]
