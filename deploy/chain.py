"""Raw samples in, labelled beats out: the front end, with any runner behind it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from deploy.runner import Runner, run_all
from ecg.aami import aami_class
from ecg.front import BEAT, Front
from ecg.front.cuts import refusal as cut_refusal
from ecg.progress import silent
from train.card import Card

# A beat, or a stretch that is unreadable for the reason `ecg.front.FAULTS[kind]`, up to `end`.
LABELLED = np.dtype(
    [("kind", "i1"), ("sample", "i8"), ("end", "i8"), ("label", "U1"), ("confidence", "f4")]
)


def refusal(card: Card | None) -> str | None:
    """Why a model cannot sit behind the front end, if it cannot."""
    if card is None:
        return "does not say how its beats are cut"
    if why := cut_refusal(card.input):
        return why
    return None if all(map(aami_class, card.classes)) else "has classes that are no types of beat"


def beat_labels(card: Card) -> list[str]:
    """The AAMI class of each of the model's outputs."""
    return [str(aami_class(name)) for name in card.classes]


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
