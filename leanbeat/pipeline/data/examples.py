"""Signals to time or verify a model on. They are never test beats."""

from __future__ import annotations

import numpy as np

from leanbeat.ecg.beats import OWN
from leanbeat.ecg.card import Card
from leanbeat.ecg.records import Record, read_record
from leanbeat.ecg.simulate import simulate_record
from leanbeat.pipeline.data.source import Source


def example_record(data: Source, card: Card) -> tuple[Record, str]:
    """To verify a chain on, and where it is from: a record of validation beats, if any."""
    if data.own.file is None and data.has_labels(card):
        beats, (_, paths) = data.splits(card).validation, data.record_paths(card)
        return read_record(paths[beats.records[0]], card.input.leads), beats.source
    return simulate_record(0, 300), "simulated"


def example_windows(
    data: Source, card: Card | None, shape: tuple[int, ...], count: int
) -> tuple[np.ndarray, str]:
    """Windows, and where they are from."""
    if card is None or (card.task == OWN and data.own.path is None):
        return np.random.default_rng(0).standard_normal((count, *shape), np.float32), "noise"
    beats, external = data.unseen(card)
    beats = beats if external else data.splits(card).validation
    return beats.spread(count).windows, beats.source
