"""The two protocols: which beats train a model, which validate it, and which test it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.ecg.beats import OWN, Beats, join
from leanbeat.ecg.datasets import mitdb

PROTOCOLS = ("intra", "inter")
GIVEN = "given"  # no protocol of ours: all the data trains, and the user gives a validation set
FOLDS = 5
VALIDATION_RECORDS = (114, 124, 205, 220)  # out of DS1; between them they hold every class
_VALIDATE_EVERY = 10
_SHUFFLE_SEED = 0
REPEATS = 100  # of the 70/30 split
_OVERLAP_UP_TO = 0.1  # of the commonest class; a half did worse in cross-validation over DS1


@dataclass(frozen=True)
class Split:
    protocol: str = "intra"
    fold: int = 0  # the held-out one; inter has only fold 0
    holdout: bool = False  # intra only: a random 30% is tested, and `fold` numbers the draw

    def __post_init__(self) -> None:
        if self.protocol not in (*PROTOCOLS, GIVEN):
            raise InputError(f"unknown protocol {self.protocol!r}: use intra or inter")
        if self.protocol == "inter" and (self.fold != 0 or self.holdout):
            raise InputError("the inter protocol has no folds: leave out --fold")
        folds = REPEATS if self.holdout else FOLDS
        if self.fold not in range(folds):
            raise InputError(f"there is no fold {self.fold}: use 0 to {folds - 1}")

    def changed(self, protocol: str | None, fold: int | None) -> Split:
        """Another protocol, or another fold of the same kind. A fold alone means intra."""
        if protocol is None and fold is None:
            return self
        protocol = protocol or "intra"
        return Split(protocol, fold or 0, self.holdout and protocol == "intra")

    def __str__(self) -> str:
        if self.protocol == "inter":
            return "inter-patient"
        if self.protocol == GIVEN:
            return "your own validation set"
        return f"intra-patient, {'70/30 draw' if self.holdout else 'fold'} {self.fold}"


class Splits(NamedTuple):
    train: Beats
    validation: Beats
    test: Beats


def _deal_records(beats: Beats) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whole records: a fifth of them to test, and a tenth to validate."""
    records = np.random.RandomState(_SHUFFLE_SEED).permutation(np.unique(beats.records))
    if len(records) < 3:
        raise InputError(
            "the inter protocol needs 3 records or more, each window with the name of its own: "
            "use --protocol intra"
        )
    tested, validated = (max(1, len(records) // every) for every in (FOLDS, _VALIDATE_EVERY))
    test = np.isin(beats.records, records[:tested])
    validation = np.isin(beats.records, records[tested : tested + validated])
    return ~test & ~validation, validation, test


def _deal(beats: Beats, split: Split) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if split.protocol == "inter" and beats.source == OWN:
        return _deal_records(beats)
    if split.protocol == "inter":
        validation = np.isin(beats.records, VALIDATION_RECORDS)
        train = np.isin(beats.records, mitdb.DS1) & ~validation
        return train, validation, np.isin(beats.records, mitdb.DS2)
    # NumPy promises that RandomState's stream, unlike Generator's, stays as it is.
    seed = _SHUFFLE_SEED + (1 + split.fold if split.holdout else 0)
    order = np.random.RandomState(seed).permutation(len(beats))
    if beats.labels.ndim == 1:
        order = order[np.argsort(beats.labels[order], kind="stable")]
    turn = np.argsort(order)
    hand = 10 if split.holdout else FOLDS
    test = turn % hand < 3 if split.holdout else turn % hand == split.fold
    validation = ~test & (turn // hand % _VALIDATE_EVERY == 0)
    return ~test & ~validation, validation, test


def _with_overlaps(train: Beats, overlapping: Beats) -> Beats:
    """More slices for the rare classes, each lying wholly within two training slices."""
    length = train.slice_samples
    held = set(zip(train.records, train.samples // length, strict=True))
    places = zip(overlapping.records, overlapping.samples // length, strict=True)
    safe = overlapping[np.array([{(r, k), (r, k + 1)} <= held for r, k in places], bool)]
    counts = list(train.counts().values())
    rooms = [max(0, int(_OVERLAP_UP_TO * max(counts)) - count) for count in counts]
    return join([train, *(safe.having(label).spread(room) for label, room in enumerate(rooms))])


def split_tenths(beats: Beats, tenths: np.ndarray, tested: int, split: Split) -> Splits:
    """Of a set that fixes each record's tenth, so that a part of it is split as the whole is.

    Fold 0 tests the first `tested` tenths, and validates on the next. A side may be empty.
    """
    turn = (tenths - tested * split.fold) % 10
    return Splits(beats[turn > tested], beats[turn == tested], beats[turn < tested])


def split_beats(beats: Beats, split: Split) -> Splits:
    """Deal the beats out. Stored models name their split, so this dealing must never change."""
    if beats.source == OWN and not beats.slice_samples:  # copies of a window stay together
        places = np.stack([beats.records, beats.samples], axis=1)
        _, first, copies = np.unique(places, return_index=True, return_inverse=True, axis=0)
        splits = Splits(*(beats[side[copies.ravel()]] for side in _deal(beats[first], split)))
    elif not beats.slice_samples:
        splits = Splits(*(beats[side] for side in _deal(beats, split)))
    else:
        in_line = beats.samples % beats.slice_samples == 0
        slices = beats[in_line]
        train, validation, test = (slices[side] for side in _deal(slices, split))
        splits = Splits(_with_overlaps(train, beats[~in_line]), validation, test)
    if min(map(len, splits)) < 2:
        raise InputError(f"{len(beats)} windows are too few to split ({split}): give more")
    return splits
