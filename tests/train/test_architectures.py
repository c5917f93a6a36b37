import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from leanbeat.base.errors import InputError
from leanbeat.base.progress import silent
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.datasets.cutting import task_beats
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.train import descent, losses, spectral
from leanbeat.train.checkpoint import fresh, load_checkpoint, save_checkpoint
from leanbeat.train.models import spp_net
from leanbeat.train.models.mrr.forest import Forest, boost, grown
from leanbeat.train.recipes import MODELS, TrainingRecipe


def built(name, **changes):
    card = MODELS[name].card()
    return fresh(replace(card, settings=card.settings | changes))


@settings(max_examples=60)
@given(st.integers(1, 20), st.integers(1, 17), st.integers(1, 3), st.integers(0, 9))
def test_the_spectral_convolution_has_the_direct_ones_outputs_and_gradients(
    length, kernel, stride, padding
):
    length = max(length, kernel - 2 * padding)
    torch.manual_seed(0)
    inputs = [torch.randn(shape, requires_grad=True) for shape in ((2, 3, length), (4, 3, kernel))]
    direct = functional.conv1d(*inputs, None, stride, padding)
    ours, slope = spectral.convolve(*inputs, stride, padding), torch.randn_like(direct)
    results = [(y, *torch.autograd.grad(y, inputs, slope)) for y in (ours, direct)]
    torch.testing.assert_close(*results, atol=1e-4, rtol=0)


@pytest.mark.parametrize("length", [8, 9, 10, 11, 144])
def test_the_pyramid_has_the_papers_window_and_stride(length):
    x = torch.randn(2, 3, length)
    levels = [
        functional.max_pool1d(x, math.ceil(length / n), length // n)[..., :n] for n in (1, 2, 4)
    ]
    assert torch.equal(spp_net.pyramid(x), torch.cat(levels, dim=2))


def test_a_padded_batch_gives_each_beat_its_own_logits():
    network, lengths = built("spp-net").network, (32, 33, 101, 299, 400)
    batch = torch.rand(len(lengths), 1, 400)
    alone = [network(beat[None, :, :n]) for beat, n in zip(batch, lengths, strict=True)]
    batch[torch.arange(400) >= torch.tensor(lengths)[:, None, None]] = torch.nan
    torch.testing.assert_close(network(batch), torch.cat(alone))


@pytest.mark.parametrize("several", [False, True])
def test_the_forest_gives_lightgbms_scores(several):
    rng = np.random.default_rng(0)
    features = rng.integers(-3, 4, (400, 6)).astype(np.float32)  # so that none is on a ramp
    truths = np.stack([features[:, 0] * features[:, 1] > 0, features[:, 2] > 1], axis=1)
    labels, classes = (truths, "ab") if several else (truths.sum(axis=1), "abc")
    train = Beats(features[:, None], labels, np.arange(400), np.arange(400), tuple(classes))
    forest = Forest(7, 1, len(classes), 40, 3)
    for label, trees in enumerate(grown(features, train, 40, 3, 0, None)):
        forest.plant(0, label, trees, np.arange(1, 7), features.std(axis=0))
    ours = forest(functional.pad(torch.from_numpy(features), (1, 0)))[:, 0]
    boosters = boost(features, train, 40, 3, 0)
    theirs = np.column_stack([booster.predict(features, raw_score=True) for booster in boosters])
    assert np.ptp(theirs) > 1
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_correcting_trees_start_from_the_networks_that_left_each_record_out():
    network = built("mrr", width=0.02, channels="resnet", fusion="corrected").network
    windows = np.random.default_rng(0).standard_normal((9, 2, 1000), np.float32)
    numbers = np.arange(1, 18, 2)
    train = Beats(windows, np.zeros((9, 13), bool), numbers, numbers, tuple("abcdefghijklm"))
    found, folds = network.left_out_logits(train, silent), network.fold_of(numbers)
    assert set(folds) == {0, 1, 2}
    for window, fold, logits in zip(torch.from_numpy(windows), folds, found, strict=True):
        wanted = network.members[f"resnet-{fold}"](window[None, :1]).logits[0]
        np.testing.assert_allclose(logits, wanted.detach(), atol=1e-5)


def test_trees_do_not_split_on_the_rounding_of_features_that_hardly_vary(database):
    model = built("mrr", width=0.02, folds=1, rounds=5)
    card, network = model.card, model.network
    strips = task_beats(TASKS[card.task], database, card.input, card.classes)
    network.finish(strips, 0, silent)
    windows = torch.from_numpy(strips.windows)
    with torch.no_grad():
        single, double = network(windows), network.double()(windows.double())
    assert single.std(dim=0).max() > 0.1
    torch.testing.assert_close(single.double(), double, atol=1e-3, rtol=0)


def test_a_tree_that_points_outside_its_features_is_refused_at_load(tmp_path):
    model = built("mrr", fusion="hand-crafted")
    model.network.forest.feature[0, 0, 0, 0] = 11
    save_checkpoint(model, tmp_path / "m")
    with pytest.raises(InputError, match="damaged at layer forest"):
        load_checkpoint(tmp_path / "m")


def test_each_sub_model_leaves_out_its_fold_and_googlenet_has_two_auxiliary_losses():
    network = built("mrr", width=0.02, folds=2, channels="googlenet").network.train()
    records = np.arange(101, 117, 2)  # all odd, as in a part of a set
    outside = [np.flatnonzero(network.fold_of(records) != fold).tolist() for fold in (0, 1)]
    assert sorted(outside[0] + outside[1]) == list(range(8)) and min(map(len, outside)) > 1
    heads = list(network.heads(torch.randn(8, 2, 1000), records))
    assert [(head.weight, head.rows.tolist()) for head in heads] == [
        (weight, rows) for rows in outside for weight in (1, 0.3, 0.3)
    ]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("cross-entropy", -math.log(0.75)),
        ("focal", -(0.25**2) * math.log(0.75)),
        ("squared", (0.25**2 + 0.5**2) / 2),
    ],
)
def test_each_loss_follows_its_formula(kind, expected):
    logits = torch.tensor([[math.log(3), 0]])
    assert losses.loss(kind, logits, torch.tensor([0]), torch.ones(2), False) == pytest.approx(
        expected
    )


def test_the_multi_label_loss_weighs_each_label():
    logits, truths = torch.tensor([[math.log(3), 0]]), torch.tensor([[True, False]])
    loss = losses.loss("", logits, truths, torch.tensor([2.0, 3.0]), True)
    assert loss == pytest.approx(-2 * math.log(0.75) - 3 * math.log(0.5))


def test_the_rate_drops_at_its_steps_or_after_a_plateau():
    stepped = TrainingRecipe(50, 1.0, warm_up=0, decay="steps", drops=(0.7, 0.9))
    rates = [descent.learning_rate(stepped, step, 50, []) for step in (34, 35, 44, 45)]
    assert rates == pytest.approx([1, 0.1, 0.1, 0.01])
    patient, accuracies = replace(stepped, decay="plateau"), [0.9, 0.95, 0.94, 0.95, 0.93]
    assert [descent.learning_rate(patient, 9, 50, accuracies[:n]) for n in (4, 5)] == [1, 0.5]
