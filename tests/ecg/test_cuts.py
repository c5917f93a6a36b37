"""Slices, beats between midpoints, strips and their features."""

from dataclasses import replace

import numpy as np
import pytest

from leanbeat.ecg.datasets.cutting import cut_records
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.records import UNKNOWN, Person, Record
from leanbeat.ecg.simulate import simulate_record
from leanbeat.ecg.windows import hrv
from leanbeat.ecg.windows.cut import cut_windows
from leanbeat.ecg.windows.denoise import denoise
from leanbeat.ecg.windows.ragged import at_length, lengths
from leanbeat.ecg.windows.slices import slice_label
from leanbeat.ecg.windows.strips import FEATURES
from leanbeat.train.recipes import MODELS


@pytest.mark.parametrize(
    ("beats", "label"),
    [("NNN", "N"), ("NNNS", "S"), ("SVNV", "V"), ("NVSNSV", "V"), ("FV", "F")],
)
def test_a_slice_takes_its_commonest_abnormal_label_and_the_first_on_a_tie(beats, label):
    assert "NSVF"[slice_label(["NSVF".index(beat) for beat in beats])] == label


def test_beats_between_midpoints_tile_the_signal():
    recipe = replace(MODELS["spp-net"].input, denoise=None, scaling="millivolts")
    windows = cut_windows(np.arange(3000.0), 360, np.array([400, 700, 900, 1500, 1801]), recipe)
    assert lengths(windows).tolist() == [300, 250, 400, 451, 301]
    assert np.isnan(windows[1, 0, 250:]).all()
    even = at_length(windows, 300)
    assert np.array_equal(even[1, 0, :250], windows[1, 0, :250])
    assert set(even[1, 0, 249:]) == {windows[1, 0, 249]}


@pytest.mark.parametrize("name", ["resnet18", "pdc-bilstm", "spp-net"])
def test_each_papers_denoising_takes_out_noise_and_leaves_the_beats(name):
    recipe, record = MODELS[name].input, simulate_record(1, 40)
    noise = np.random.default_rng(0).normal(0, 0.04, len(record.signal_mv))
    rule = recipe.denoise, recipe.denoise_levels, recipe.denoise_rule
    clean, noisy = (denoise(record.signal_mv + added, *rule) for added in (0, noise))
    # A soft threshold also shrinks the QRS complexes, which the last line bounds.
    between = np.abs(np.arange(len(noise))[:, None] - record.beat_samples).min(axis=1) > 36
    assert np.std((noisy - clean)[between]) < 0.6 * noise.std()
    assert np.median(noisy[record.beat_samples] / record.signal_mv[record.beat_samples]) > 0.7


def test_a_strip_has_every_rhythm_and_beat_type_within_it_and_its_wearers_age():
    peaks = np.arange(180, 3 * 3600, 360)
    symbols = np.array(["N"] * 12 + ["V"] + ["N"] * 7 + ["L"] * 10)
    signal = np.exp(-0.5 * (((np.arange(3 * 3600)) % 360 - 180) / 4) ** 2)
    rhythms = ((0, "N"), (5000, "AFIB"))
    record = Record("100", "MLII", 360.0, signal, peaks, symbols, rhythms, Person(61, 1))
    task = TASKS["rhythms"]
    strips = cut_records([record], task, MODELS["mrr"].input, task.classes)
    assert [set(np.array(task.classes)[row]) for row in strips.labels] == [
        {"sinus rhythm", "normal beat"},
        {"sinus rhythm", "atrial fibrillation", "normal beat", "ventricular beat"},
        {"atrial fibrillation", "left bundle branch block"},
    ]
    features = dict(zip(FEATURES, strips.windows[0, -1], strict=False))
    assert (features["age"], features["sex"]) == (61, 1)
    assert features["mean_rr_s"] == pytest.approx(1, abs=0.01)


def test_hrv_features_follow_their_definitions():
    rr = np.array([0.8, 0.8, 1.0, 0.6, 0.8])
    features = dict(zip(hrv.FEATURES, hrv.hrv_features(np.cumsum([0, *rr]), 10), strict=True))
    expected = {"sdnn_s": 0.016**0.5, "longest_rr_s": 1, "shortest_rr_s": 0.6, "mean_rr_s": 0.8}
    expected |= {"pnn50": 0.75, "beats_per_s": 0.6, "rmssd_s": 0.06**0.5}
    assert {name: features[name] for name in expected} == pytest.approx(expected)
    assert hrv.sample_entropy(np.array([1.0, 2] * 8), 2) == 0
    # Of the six pairs of runs that start alike, three go on alike.
    assert hrv.sample_entropy(np.array([1.0, 1, 1, 1, 9]), 1) == pytest.approx(np.log(2))


def test_a_flat_strip_has_no_beats_and_unknown_features():
    assert hrv.hrv_features(hrv.detect_peaks_s(np.zeros(3600), 360), 10).count(UNKNOWN) == 8
