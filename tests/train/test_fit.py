import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from leanbeat.compress.prune import prune_and_fit
from leanbeat.compress.settings import Pruning
from leanbeat.ecg.beats import Beats
from leanbeat.train.checkpoint import fresh
from leanbeat.train.fit import Execution, _epoch_order, ask, fit, predict
from leanbeat.train.recipes import TrainingRecipe

SHORT = TrainingRecipe(epochs=2, learning_rate=1e-3, batch_size=32, augment=True)


def same_weights(one, other):
    pairs = zip(one.network.state_dict().values(), other.network.state_dict().values(), strict=True)
    return all(torch.equal(a, b) for a, b in pairs)


def accuracy(checkpoint, beats):
    return np.mean(predict(checkpoint.network, beats.windows).argmax(axis=1) == beats.labels)


def test_fitting_learns_and_records_its_validation(small, splits):
    assert accuracy(small, splits.test) > 0.9 > np.mean(splits.test.labels == 0)
    history = small.card.steps[-1]["validation"]
    assert [entry["epoch"] for entry in history] == [1, 2, 3, 4, 5]
    assert history[-1]["accuracy"] == accuracy(small, splits.validation)


def test_the_fast_layout_gives_the_plain_logits(small, splits):
    plain = small.network(torch.from_numpy(splits.test.windows)).detach().numpy()
    np.testing.assert_allclose(predict(small.network, splits.test.windows), plain, atol=1e-4)


def test_the_seed_decides_the_result(small, splits):
    first, again, other = (
        fit(small, splits.train[:100], splits.validation, SHORT, Execution(seed, "cpu"))
        for seed in (1, 1, 2)
    )
    assert same_weights(first, again) and not same_weights(first, other)


@pytest.mark.parametrize("stop_at", [2, 5, 9])
def test_a_stopped_fit_resumes_to_the_very_same_weights(small, splits, tmp_path, stop_at):
    steps = []

    def note(task, done, total):
        if not task.startswith("fitting"):
            return
        steps.append(done)
        if steps == list(range(1, stop_at + 1)):
            raise KeyboardInterrupt

    def prune(run, ratio=0.8):
        return prune_and_fit(
            small, Pruning(ratio), splits.train[:160], splits.validation, SHORT, run
        )

    run = Execution(device="cpu", state_folder=tmp_path, save_every_s=0, progress=note)
    with pytest.raises(KeyboardInterrupt):
        prune(run)
    resumed, unbroken = prune(run), prune(Execution(device="cpu"))
    assert steps[stop_at:] == list(range(stop_at, 11))
    assert same_weights(resumed, unbroken) and resumed.card == unbroken.card

    prune(run, ratio=0.5)  # another job, which must not take up that state
    assert steps[-10:] == list(range(1, 11))


def test_keep_best_gives_back_the_weights_of_the_best_epoch(small, splits):
    mislabelled = replace(splits.train, labels=(splits.train.labels + 1) % 4)[:160]
    recipe = replace(SHORT, epochs=6, decay="steps", keep_best=True)
    kept = fit(small, mislabelled, splits.validation, recipe, Execution(device="cpu"))
    epochs = [entry["accuracy"] for entry in kept.card.steps[-1]["validation"]]
    assert accuracy(kept, splits.validation) == max(epochs) > epochs[-1]


def test_a_taught_model_follows_its_teacher_and_not_the_labels(small, splits):
    mislabelled = replace(splits.train, labels=(splits.train.labels + 1) % 4)
    recipe = replace(SHORT, epochs=0.5)
    teacher_logits = ask(small, mislabelled, splits.validation, 0, Execution())
    taught = fit(
        small, mislabelled, splits.validation, recipe, Execution(), teacher_logits=teacher_logits
    )
    assert accuracy(taught, splits.test) > 0.9


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_mixed_precision_leaves_float32_weights_on_the_cpu(small_card, splits, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    run = Execution(device=device, precision="mixed")
    fitted = fit(fresh(small_card), splits.train[:64], splits.validation, SHORT, run)
    assert fitted.card.steps[-1]["precision"] in ("bfloat16", "float16")
    assert {(p.dtype, p.device.type) for p in fitted.network.parameters()} == {
        (torch.float32, "cpu")
    }
    assert not same_weights(fitted, fresh(small_card))


def test_a_strided_one_tap_layer_of_four_channels_trains_without_harm_to_memory():
    """In a child, since the fault was a crash."""
    script = """
import torch
from leanbeat.train.device import fast_forward
layer = torch.nn.Conv1d(4, 8, 1, 2, bias=False)
for batch in range(38, 44):
    x = torch.randn(batch, 4, 500, requires_grad=True)
    with fast_forward(torch.device("cpu"), torch.float32):
        quick = layer(x)
    found, wanted = (torch.autograd.grad(y.sum(), (x, layer.weight)) for y in (quick, layer(x)))
    torch.testing.assert_close(found, wanted, atol=1e-2, rtol=1e-3)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_epoch_draws_rare_classes_as_often_as_its_recipe_says():
    labels = np.repeat([0, 1], [900, 100])
    train = Beats(np.zeros((1000, 1, 1)), labels, labels, labels, ("common", "rare"))
    order = _epoch_order(train, TrainingRecipe(1, 1, draw_power=0.5), np.random.default_rng(0))
    draws = np.bincount(order, minlength=1000)
    assert draws[900:].sum() == pytest.approx(250, abs=15)  # 10 of 10 + 30 parts
    assert set(draws[:900]) == {0, 1} and set(draws[900:]) == {2, 3}
