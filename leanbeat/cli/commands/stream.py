"""`leanbeat stream`: samples on standard input, and a JSON line for each event as it is known."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.console import remark, starting_engine
from leanbeat.ecg.monitor import live
from leanbeat.ecg.recordings import live_signal
from leanbeat.gateway import run as gateway
from leanbeat.gateway.chain import ended, without_episodes
from leanbeat.gateway.summary import (
    NOT_AN_ALARM,
    EpisodeTally,
    Tally,
    doubts,
    episode_rows,
    summary_rows,
)
from leanbeat.settings.gateway import StreamSettings


def _lines(reports: np.ndarray, fs_hz: float, episodes: bool) -> Iterator[str]:
    beats = iter(gateway.beat_json(without_episodes(reports), fs_hz))
    for event in live.events(reports, fs_hz):
        if "label" in event:
            yield f"{next(beats)}\n"
        elif episodes or "episode" not in event:
            yield f"{json.dumps(event)}\n"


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
    tally, kinds = Tally(signal.fs_hz), EpisodeTally(signal.fs_hz)
    for notice in model.described().notices:
        remark(notice)
    warned = 0
    for reports in work:
        for warning in signal.warnings[warned:]:  # at once, since a live signal may never end
            remark(warning)
        warned = len(signal.warnings)
        if len(reports):
            tally.add(without_episodes(reports))
            kinds.add(ended(reports))
            yield "".join(_lines(reports, signal.fs_hz, settings.episodes))
    summary = tally.summary(work.samples) | {"episodes": kinds.summary()}
    rows = [f"{name}: {value}" for name, value in episode_rows(summary) + summary_rows(summary)]
    remark("\n".join([*rows, NOT_AN_ALARM, *doubts(summary, work.remarks)]))
    if stopped:
        raise stopped[0]
