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
from leanbeat.ecg.datasets.cutting import task_beats
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.train import descent, losses, spectral
from leanbeat.train.checkpoint import fresh, load_checkpoint, save_checkpoint
from leanbeat.train.models import spp_net
from leanbeat.train.models.mrr.forest import Forest, boost, dumped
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


def test_the_forest_gives_lightgbms_scores():
    rng = np.random.default_rng(0)
    features = rng.integers(-3, 4, (400, 6)).astype(np.float32)  # so that none is on a ramp
    truths = np.stack([features[:, 0] * features[:, 1] > 0, features[:, 2] > 1], axis=1)
    forest, boosters = Forest(7, 1, 2, 12, 3), list(boost(features, truths, 12, 3, seed=0))
    for label, booster in enumerate(boosters):
        forest.plant(0, label, dumped(booster), np.arange(1, 7), features.std(axis=0))
    ours = forest(functional.pad(torch.from_numpy(features), (1, 0)))[:, 0]
    theirs = np.stack([booster.predict(features, raw_score=True) for booster in boosters], axis=1)
    assert np.ptp(theirs) > 1
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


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
    heads = list(network.heads(torch.randn(4, 2, 1000), np.array([100, 101, 102, 103])))
    assert [(head.weight, head.rows.tolist()) for head in heads] == [
        (weight, rows) for rows in ([1, 3], [0, 2]) for weight in (1, 0.3, 0.3)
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
