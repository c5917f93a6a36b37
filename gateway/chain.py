"""Raw samples in, labelled beats out: the front end, with any runner behind it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from leanbeat.base.progress import silent
from leanbeat.deploy.runner import Runner, run_all
from leanbeat.ecg.card import Card
from leanbeat.ecg.front import BEAT, LABELLED, Front
from leanbeat.ecg.front.cuts import beat_labels


def labelled(
    runner: Runner, card: Card, fs_hz: float, blocks: Iterable[np.ndarray]
) -> Iterator[np.ndarray]:
    """Arrays of LABELLED, in order of time, as soon as each block allows.

    A label's confidence is the sum of the probabilities of the outputs that stand for it.
    """
    labels = np.array(beat_labels(card))
    for found in Front(fs_hz, card.input).run(blocks):
        events = np.zeros(len(found.events), LABELLED)
        for name in ("kind", "sample", "end"):
            events[name] = found.events[name]
        if len(found.windows):
            odds = run_all(runner, found.windows, "", silent)
            if not card.gives_probabilities:
                odds = np.exp(odds - odds.max(axis=1, keepdims=True))
            chosen, beats = labels[odds.argmax(axis=1)], events["kind"] == BEAT
            events["label"][beats] = chosen
            events["confidence"][beats] = (odds * (labels == chosen[:, None])).sum(1) / odds.sum(1)
        yield events


def labelled_whole(runner: Runner, card: Card, fs_hz: float, signal: np.ndarray) -> np.ndarray:
    """All the events of a signal that is in memory."""
    return np.concatenate(list(labelled(runner, card, fs_hz, [signal])))
