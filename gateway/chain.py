"""Raw samples in, the monitor's reports out, with any runner as its beat classifier."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from leanbeat.base.progress import silent
from leanbeat.deploy.runner import Runner, run_all
from leanbeat.ecg import monitor
from leanbeat.ecg.card import Card
from leanbeat.ecg.front import LABELLED
from leanbeat.ecg.monitor.live import BEAT, EPISODE, KINDS, Chain, Classifier


def classifier(runner: Runner, card: Card) -> Classifier:
    return monitor.classifier(card, lambda windows: run_all(runner, windows, "", silent))


def reported(chain: Chain, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Arrays of REPORT, as soon as each block allows, and last what was held back."""
    for block in blocks:
        yield from chain.push(block)
    yield chain.finish()


def reported_whole(runner: Runner, card: Card, fs_hz: float, signal: np.ndarray) -> np.ndarray:
    """All the reports of a signal that is in memory."""
    return np.concatenate(list(reported(Chain(classifier(runner, card), fs_hz), [signal])))


def without_episodes(reports: np.ndarray) -> np.ndarray:
    """The beats and stretches, as an array of LABELLED."""
    reports = reports[reports["kind"] != EPISODE]
    events = np.zeros(len(reports), LABELLED)
    for name in ("kind", "sample", "end", "confidence"):
        events[name] = reports[name]
    events["label"] = np.where(reports["kind"] == BEAT, reports["label"], 0).astype("u4").view("U1")
    return events


def ended(reports: np.ndarray) -> np.ndarray:
    """The reports of episodes that are over."""
    return reports[(reports["kind"] == EPISODE) & (reports["ongoing"] == 0)]


def spans_of(reports: np.ndarray, kind: str) -> np.ndarray:
    """The first and the end sample of each episode of that kind."""
    over = ended(reports)
    own = over[over["label"] == KINDS.index(kind)]
    return np.column_stack([own["sample"], own["end"]])


def labelled(
    runner: Runner, card: Card, fs_hz: float, blocks: Iterable[np.ndarray]
) -> Iterator[np.ndarray]:
    """Arrays of LABELLED, in order of time."""
    return map(without_episodes, reported(Chain(classifier(runner, card), fs_hz), blocks))


def labelled_whole(runner: Runner, card: Card, fs_hz: float, signal: np.ndarray) -> np.ndarray:
    """All the beats and stretches of a signal that is in memory."""
    return np.concatenate(list(labelled(runner, card, fs_hz, [signal])))
