"""What beatnet and the detector are trained on."""

import re
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import wfdb

from leanbeat.base.progress import silent
from leanbeat.deploy.artefact import resolve
from leanbeat.ecg.augment import wearers
from leanbeat.ecg.augment.retime import retime
from leanbeat.ecg.augment.runs import with_run, with_strained_run
from leanbeat.ecg.augment.vary import excerpt
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.front import SOURCES, Front
from leanbeat.ecg.metrics.matching import pairs
from leanbeat.ecg.simulate import simulate_record
from leanbeat.ecg.splits import VALIDATION_RECORDS, Split
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.gateway import detector_training
from leanbeat.pipeline.data.source import Source
from leanbeat.train.calibration import best_temperature, calibrated, calibration_error
from leanbeat.train.checkpoint import fresh
from leanbeat.train.fit import predict
from leanbeat.train.recipes import MODELS


@pytest.mark.parametrize("protocol", ["inter", "intra"])
def test_only_training_beats_are_copied(database, protocol, monkeypatch):
    monkeypatch.setitem(wearers.COPIES, protocol, 1)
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


@pytest.mark.slow
def test_the_detector_network_learns_to_find_beats_in_the_layout_that_the_c_reads(monkeypatch):
    monkeypatch.setattr(detector_training, "STEPS", 1000)
    sources = [(simulate_record(n, 150), None) for n in range(10, 26)]
    examples = detector_training.gather_examples(sources, (), silent, (1, 1))
    weights = detector_training.fit_detector(examples.values())
    record = simulate_record(9, 200)
    found = Front(360, InputRecipe.wearer(), network=weights).whole(record.signal_mv).beats
    assert len(pairs(record.beat_samples, found, 20)[0]) >= 0.9 * max(len(found), 200)
    texts = (SOURCES / "front_detector_weights.h").read_text(), detector_training.as_c(weights, [])
    shipped, made = (re.sub(r"(?s)/\*.*\*/|-?\d+\.\d+f|\s", "", text) for text in texts)
    assert shipped == made


def test_no_record_of_ds2_is_among_those_that_the_shipped_networks_learnt_from():
    [step] = resolve("beatnet").card.steps
    comment = (SOURCES / "front_detector_weights.h").read_text().partition("*/")[0]
    for names in (step["records"]["mitdb"] + step["records"]["svdb"], re.findall(r"\d+", comment)):
        assert len(names) >= 70 and not set(map(int, names)) & set(mitdb.DS2)


def test_part_of_svdb_beside_mit_bih_is_learnt_from_and_named_on_the_card(
    cli, database, monkeypatch
):
    monkeypatch.setitem(wearers.COPIES, "inter", 0)
    shutil.copytree(database, "data/mitdb")
    words = ("train", "--model", "beatnet", "--data", "data", "--epochs", 0.1, "--json")
    alone = cli(*words, "--out", "alone")
    assert "svdb" in alone.err and "temperature" not in alone.json["card"]["steps"][-1]

    record, folder = simulate_record(7, 400), Path("data/svdb")
    folder.mkdir()
    signal = record.signal_mv[:, None]
    wfdb.wrsamp("801", 360, ["mV"], ["ECG1"], signal, fmt=["16"], write_dir=str(folder))
    wfdb.wrann("801", "atr", record.beat_samples, list(record.beat_symbols), write_dir=str(folder))
    step = cli(*words, "--out", "more").json["card"]["steps"][-1]
    assert step["records"]["svdb"] == ["801"] and "temperature" in step
    assert set(map(int, step["records"]["mitdb"])) == set(mitdb.DS1) - set(VALIDATION_RECORDS)
    assert step["beats"] > alone.json["card"]["steps"][-1]["beats"] + 80


def test_a_spliced_run_has_its_beats_where_it_says():
    whole, symbols = simulate_record(100, 300), set()
    for seed in range(8):
        own = with_run(excerpt(whole, slice(0, 40)), whole, np.random.default_rng(seed), 0.3)
        found = Front(360, InputRecipe.wearer()).whole(own.signal_mv).beats
        assert len(pairs(own.beat_samples, found, 30)[0]) > 0.95 * len(own.beat_samples)
        symbols.add(Counter(own.beat_symbols.tolist()).most_common(1)[0][0])
    assert "V" in symbols and len(symbols) > 1


def test_a_strained_run_is_supraventricular_and_early():
    whole, rng = simulate_record(100, 300), np.random.default_rng(1)
    before = excerpt(whole, slice(0, 40))
    own = with_strained_run(before, whole, rng, 0.3)
    added = Counter(own.beat_symbols.tolist()) - Counter(before.beat_symbols.tolist())
    assert set(added) == {"A"} and added["A"] >= 8
    in_run = np.diff(own.beat_samples)[own.beat_symbols[1:] == "A"]
    assert np.median(in_run) < 0.8 * np.median(np.diff(before.beat_samples))


@pytest.mark.parametrize(("is_strip", "wanted"), [(False, (1, 1.3, 2.2)), (True, (3.5, 3.5, 3.5))])
def test_ectopic_beats_count_for_more_except_in_noisy_strips(is_strip, wanted):
    symbols = np.array([*"NAV"]).repeat(4000)
    cut = wearers.Cut(np.zeros((len(symbols), 1, 1)), symbols, np.arange(len(symbols)), is_strip)
    counts = Counter(cut.repeated(0.5, np.random.default_rng(0)).symbols.tolist())
    assert [counts[name] / 2000 for name in "NAV"] == pytest.approx(wanted, rel=0.05)


def test_calibration_finds_and_undoes_a_known_distortion():
    rng = np.random.default_rng(0)
    true = rng.normal(0, 2, (20_000, 4))
    labels = (true + rng.gumbel(size=true.shape)).argmax(axis=1)
    distorted = 2 * true
    found = best_temperature(distorted, labels)
    assert found == pytest.approx(2, abs=0.05)
    assert calibration_error(true, labels) < 0.015 < 0.1 < calibration_error(distorted, labels)

    start, windows = fresh(MODELS["beatnet"].card()), rng.random((5, 4, 64), np.float32)
    wanted = predict(start.network, windows) / found
    np.testing.assert_allclose(
        predict(calibrated(start, found).network, windows), wanted, atol=1e-5
    )
