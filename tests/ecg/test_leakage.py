"""Nothing of a test window reaches training or oversampling, for any model under any split."""

from dataclasses import replace

import numpy as np
import pytest

from leanbeat.ecg.augment import oversample
from leanbeat.ecg.datasets.cutting import task_beats
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.splits import Split, split_beats
from leanbeat.train import fit
from leanbeat.train.recipes import MODELS

TRAINABLE = [name for name, model in MODELS.items() if model.training]
SPLITS = [Split(), Split(fold=3), Split(holdout=True), Split("inter")]


def splits_of(name, folder, split):
    card = MODELS[name].card()
    return split_beats(task_beats(TASKS[card.task], folder, card.input, card.classes), split)


def nearest(these, those):
    """The least distance, in samples, between two windows of one record."""
    places = [np.sort(side.records * 10**9 + side.samples) for side in (these, those)]
    after = np.searchsorted(places[1], places[0]).clip(1, len(those) - 1)
    return min(np.abs(places[1][index] - places[0]).min() for index in (after - 1, after))


@pytest.mark.parametrize("split", SPLITS, ids=str)
@pytest.mark.parametrize("name", TRAINABLE)
def test_no_window_and_no_overlapping_slice_is_on_two_splits(database, name, split):
    train, validation, test = splits_of(name, database, split)
    apart = train.slice_samples or 1
    for pair in ((train, test), (validation, test), (train, validation)):
        assert nearest(*pair) >= apart
        if split.protocol == "inter":
            assert not set(pair[0].records) & set(pair[1].records)


@pytest.mark.parametrize("split", [Split(), Split("inter")], ids=str)
def test_on_mit_bih_rare_slices_overlap_each_other_and_no_held_out_one(real_data, split):
    train, *held_out = splits_of("resnet18", real_data, split)
    extra = train[train.samples % 1080 != 0]
    assert len(extra) > 1000 and extra.counts()["N"] == 0
    for side in held_out:
        assert not np.any(side.samples % 1080) and nearest(train, side) >= 1080


@pytest.mark.parametrize("protocol", ["intra", "inter"])
def test_smote_and_the_fit_get_training_beats_only(cli, database, monkeypatch, protocol):
    given, batches = [], []

    def smote(train, *arguments):
        given.append(train)
        return oversample.oversample(train, *arguments)

    def heads(network, batch, records, real=fit._Heads.forward):
        batches.append((batch.numpy(), records))
        return real(network, batch, records)

    monkeypatch.setattr(fit, "oversample", smote)
    monkeypatch.setattr(fit, "augment", lambda batch, *_: batch)  # so that beats can be recognised
    monkeypatch.setattr(fit._Heads, "forward", heads)
    options = f"--model pdc-bilstm --width 0.2 --epochs 0.1 --protocol {protocol} --out m"
    assert cli("train", *options.split(), "--data", database).status == 0

    split = MODELS["pdc-bilstm"].split.changed(protocol, None)
    train = splits_of("pdc-bilstm", database, split).train
    np.testing.assert_array_equal(given[0].windows, train.windows)
    windows, records = map(np.concatenate, zip(*batches, strict=True))
    real = windows[records != oversample.SYNTHETIC]
    assert 0 < len(real) < len(windows)
    assert {w.tobytes() for w in real} <= {w.tobytes() for w in train.windows}


def test_oversampling_fills_up_the_named_classes_alone(splits):
    noisy = splits.train.windows + np.random.default_rng(0).normal(0, 1, splits.train.windows.shape)
    train = replace(splits.train, windows=noisy.astype(np.float32))
    filled = oversample.oversample(train, ("S", "F"), 500, seed=0)
    assert filled.counts() == train.counts() | {"S": 500, "F": 500}
