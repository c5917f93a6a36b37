"""The two protocols: which beats train a model, which validate it, and which test it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecg import mitdb
from ecg.beats import Beats
from ecg.errors import InputError

PROTOCOLS = ("intra", "inter")
FOLDS = 5
VALIDATION_RECORDS = (114, 124, 205, 220)  # out of DS1; between them they hold every class
_VALIDATE_EVERY = 10
_SHUFFLE_SEED = 0


@dataclass(frozen=True)
class Split:
    protocol: str = "intra"
    fold: int = 0  # the held-out one; inter has only fold 0

    def __post_init__(self) -> None:
        if self.protocol not in PROTOCOLS:
            raise InputError(f"unknown protocol {self.protocol!r}: use intra or inter")
        if self.protocol == "inter" and self.fold != 0:
            raise InputError("the inter protocol has no folds: leave out --fold")
        if self.fold not in range(FOLDS):
            raise InputError(f"there is no fold {self.fold}: use 0 to {FOLDS - 1}")

    def __str__(self) -> str:
        return f"intra-patient, fold {self.fold}" if self.protocol == "intra" else "inter-patient"


class Sides(NamedTuple):
    train: Beats
    validation: Beats
    test: Beats


def split_beats(beats: Beats, split: Split) -> Sides:
    """Deal the beats out. Stored models name their split, so this dealing must never change."""
    if split.protocol == "inter":
        test = np.isin(beats.records, mitdb.DS2)
        validation = np.isin(beats.records, VALIDATION_RECORDS)
        train = np.isin(beats.records, mitdb.DS1) & ~validation
    else:
        # NumPy promises that RandomState's stream, unlike Generator's, stays as it is.
        shuffled = np.random.RandomState(_SHUFFLE_SEED).permutation(len(beats))
        by_class = shuffled[np.argsort(beats.labels[shuffled], kind="stable")]
        turn = np.argsort(by_class)
        test = turn % FOLDS == split.fold
        validation = ~test & (turn // FOLDS % _VALIDATE_EVERY == 0)
        train = ~test & ~validation
    return Sides(beats[train], beats[validation], beats[test])
