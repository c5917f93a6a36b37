"""Other ways to deal out a trial's windows than its card's split.

The flattering ones are readings of a paper that let test beats into training or into a choice. They
are controls: their cards say so, and no other command deals beats like this.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from leanbeat.ecg.augment.oversample import SYNTHETIC, oversample
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline.data.source import Source
from leanbeat.train.recipes import TrainingRecipe

STOP_ON_TEST, BEFORE_RECORDS, BEFORE_RANDOM = "stop-on-test", "before-records", "before-random"
MORE_PEOPLE = "more-people"
FLATTERING = {
    STOP_ON_TEST: "CONTROL: the test set chose the epoch",
    BEFORE_RECORDS: "CONTROL: augmented, then split by record",
    BEFORE_RANDOM: "CONTROL: augmented, then split at random",
}
OVERSAMPLED = (BEFORE_RECORDS, BEFORE_RANDOM)  # already, so the fit must not do it again


def _stop_on_test(source: Source, card: Card, recipe: TrainingRecipe) -> Splits:
    splits = source.splits(card)
    return splits._replace(validation=splits.test)


def _augmented(source: Source, card: Card, recipe: TrainingRecipe) -> Beats:
    """DS1 and DS2 as one, with every overlapping slice, or as many new beats for each half."""
    beats = source.databases.beats(card.task, card.input, card.classes)
    beats = beats[np.isin(beats.records, mitdb.DS1 + mitdb.DS2)]
    return oversample(beats, recipe.oversampled, 2 * recipe.oversample_to.get("inter", 0), 0)


def _halves(beats: Beats, tested: np.ndarray) -> Splits:
    """Validation chooses nothing here, so it is a sample of the training side."""
    return Splits(beats[~tested], beats[~tested].spread(1000), beats[tested])


def _coin(count: int) -> np.ndarray:
    return np.random.RandomState(0).random_sample(count) < 0.5


def _before_records(source: Source, card: Card, recipe: TrainingRecipe) -> Splits:
    """A beat that was made up has no record, and goes to either side."""
    beats = _augmented(source, card, recipe)
    in_ds2 = np.isin(beats.records, mitdb.DS2)
    return _halves(beats, np.where(beats.records == SYNTHETIC, _coin(len(beats)), in_ds2))


def _before_random(source: Source, card: Card, recipe: TrainingRecipe) -> Splits:
    beats = _augmented(source, card, recipe)
    return _halves(beats, _coin(len(beats)))


DEALINGS: dict[str, Callable[[Source, Card, TrainingRecipe], Splits]] = {
    STOP_ON_TEST: _stop_on_test,
    BEFORE_RECORDS: _before_records,
    BEFORE_RANDOM: _before_random,
    MORE_PEOPLE: lambda source, card, _: source.splits_to_fit(card),
}
