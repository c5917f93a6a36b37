import zlib

import numpy as np
import pytest

from leanbeat.ecg.aami import FOUR_CLASSES
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.splits import Split, split_beats

COUNT = 9600
BEATS = Beats(
    windows=np.zeros((COUNT, 1, 1), np.float32),
    labels=np.searchsorted([85, 90, 98], np.arange(COUNT) * 37 % 101),
    records=np.repeat(mitdb.RECORDS, COUNT // 48),
    samples=np.arange(COUNT),
    classes=FOUR_CLASSES,
)


@pytest.mark.parametrize("fold", range(5))
def test_every_beat_is_on_exactly_one_side_and_the_fold_is_stratified(fold):
    splits = split_beats(BEATS, Split("intra", fold))
    assert sorted(np.concatenate([side.samples for side in splits])) == list(range(COUNT))
    for name, total in BEATS.counts().items():
        assert abs(splits.test.counts()[name] - total / 5) < 1


def test_every_beat_is_tested_in_exactly_one_fold():
    tested = [split_beats(BEATS, Split("intra", fold)).test.samples for fold in range(5)]
    assert sorted(np.concatenate(tested)) == list(range(COUNT))


def test_no_record_is_on_two_splits_of_the_inter_patient_split():
    train, validation, test = (set(side.records) for side in split_beats(BEATS, Split("inter")))
    assert test == set(mitdb.DS2)
    assert train | validation == set(mitdb.DS1) and validation and not train & validation


def test_the_dealing_is_the_one_that_released_models_were_trained_under():
    splits = split_beats(BEATS, Split())
    assert [zlib.crc32(side.samples.astype("<i8").tobytes()) for side in splits] == [
        4233132808,
        3690036749,
        2238058412,
    ]
