"""What beatnet and the detector are trained on."""

import re

import numpy as np
import pytest

from leanbeat.base.progress import silent
from leanbeat.ecg.augment import wearers
from leanbeat.ecg.augment.retime import retime
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.front import SOURCES, Front
from leanbeat.ecg.metrics.matching import pairs
from leanbeat.ecg.simulate import simulate_record
from leanbeat.ecg.splits import Split
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.gateway import detector_training
from leanbeat.pipeline.data.source import Source
from leanbeat.train.recipes import MODELS


@pytest.mark.parametrize("protocol", ["inter", "intra"])
def test_only_training_beats_are_copied(database, protocol, monkeypatch):
    monkeypatch.setitem(wearers.COPIES, protocol, 2)
    card = Card(**vars(MODELS["beatnet"].card()) | {"split": Split(protocol)})
    data = Source(database, may_simulate=False)
    plain, varied = data.splits(card), data.splits_to_fit(card)
    places = [set(zip(beats.records, beats.samples, strict=True)) for beats in (*plain, *varied)]
    assert places[3] <= places[0] and places[1:3] == places[4:]
    assert not places[0] & (places[1] | places[2])
    assert len(varied.train) > 1.5 * len(plain.train) and len(varied.test) == len(plain.test)
    assert protocol == "intra" or set(varied.train.records) <= set(mitdb.DS1)


def test_a_retimed_record_has_its_beats_where_it_says_and_its_atrial_ones_early():
    record, made = simulate_record(100, 600), []
    for seed in range(6):
        own = retime(record, np.random.default_rng(seed))
        found = Front(360, InputRecipe.wearer()).whole(own.signal_mv).beats
        paired = len(pairs(own.beat_samples, found, 36)[0])
        assert paired > 0.99 * len(found) and paired > 0.9 * len(own.beat_samples)
        intervals, was_normal = np.diff(own.beat_samples), record.beat_symbols[1:] == "N"
        for symbol in "AN":
            made.append(intervals[was_normal & (own.beat_symbols[1:] == symbol)] / intervals.mean())
    assert np.concatenate(made[::2]).mean() < 0.8 * np.concatenate(made[1::2]).mean()


def test_the_detector_network_learns_to_find_beats_in_the_layout_that_the_c_reads(monkeypatch):
    monkeypatch.setattr(detector_training, "STEPS", 1000)
    sources = [(simulate_record(n, 150), None) for n in range(10, 26)]
    examples = detector_training.gather_examples(sources, (), silent, (1, 1))
    weights = detector_training.fit_detector(examples.values())
    record = simulate_record(9, 200)
    found = Front(360, InputRecipe.wearer(), network=weights).whole(record.signal_mv).beats
    assert len(pairs(record.beat_samples, found, 20)[0]) >= 0.9 * max(len(found), 200)
    shipped, fresh = (
        (SOURCES / "front_detector_weights.h").read_text(),
        detector_training.as_c(weights),
    )
    assert re.sub(r"-?\d+\.\d+f|\s", "", shipped) == re.sub(r"-?\d+\.\d+f|\s", "", fresh)
