from dataclasses import replace

import numpy as np
import pytest
import torch

from compress.prune import prune_and_fit
from compress.settings import Pruning
from train.checkpoint import fresh
from train.fit import Run, ask, fit, predict
from train.recipes import Recipe

SHORT = Recipe(epochs=2, learning_rate=1e-3, batch_size=32, augment=True)


def same_weights(one, other):
    pairs = zip(one.network.state_dict().values(), other.network.state_dict().values(), strict=True)
    return all(torch.equal(a, b) for a, b in pairs)


def accuracy(checkpoint, beats):
    return np.mean(predict(checkpoint.network, beats.windows).argmax(axis=1) == beats.labels)


def test_fitting_learns_and_records_its_validation(small, sides):
    assert accuracy(small, sides.test) > 0.9 > np.mean(sides.test.labels == 0)
    history = small.card.steps[-1]["validation"]
    assert [entry["epoch"] for entry in history] == [1, 2, 3, 4, 5]
    assert history[-1]["accuracy"] == accuracy(small, sides.validation)


def test_the_fast_layout_gives_the_plain_logits(small, sides):
    plain = small.network(torch.from_numpy(sides.test.windows)).detach().numpy()
    np.testing.assert_allclose(predict(small.network, sides.test.windows), plain, atol=1e-4)


def test_the_seed_decides_the_result(small, sides):
    first, again, other = (
        fit(small, sides.train[:100], sides.validation, SHORT, Run(seed, "cpu"))
        for seed in (1, 1, 2)
    )
    assert same_weights(first, again) and not same_weights(first, other)


@pytest.mark.parametrize("stop_at", [2, 5, 9])
def test_a_stopped_fit_resumes_to_the_very_same_weights(small, sides, tmp_path, stop_at):
    steps = []

    def note(task, done, total):
        if not task.startswith("fitting"):
            return
        steps.append(done)
        if steps == list(range(1, stop_at + 1)):
            raise KeyboardInterrupt

    def prune(run, ratio=0.8):
        return prune_and_fit(small, Pruning(ratio), sides.train[:160], sides.validation, SHORT, run)

    run = Run(device="cpu", state_folder=tmp_path, save_every_s=0, progress=note)
    with pytest.raises(KeyboardInterrupt):
        prune(run)
    resumed, unbroken = prune(run), prune(Run(device="cpu"))
    assert steps[stop_at:] == list(range(stop_at, 11))
    assert same_weights(resumed, unbroken) and resumed.card == unbroken.card

    prune(run, ratio=0.5)  # another job, which must not take up that state
    assert steps[-10:] == list(range(1, 11))


def test_keep_best_gives_back_the_weights_of_the_best_epoch(small, sides):
    mislabelled = replace(sides.train, labels=(sides.train.labels + 1) % 4)[:160]
    recipe = replace(SHORT, epochs=6, decay="steps", keep_best=True)
    kept = fit(small, mislabelled, sides.validation, recipe, Run(device="cpu"))
    epochs = [entry["accuracy"] for entry in kept.card.steps[-1]["validation"]]
    assert accuracy(kept, sides.validation) == max(epochs) > epochs[-1]


def test_a_taught_model_follows_its_teacher_and_not_the_labels(small, sides):
    mislabelled = replace(sides.train, labels=(sides.train.labels + 1) % 4)
    recipe = replace(SHORT, epochs=0.5)
    lesson = ask(small, mislabelled, sides.validation, 0, Run())
    taught = fit(small, mislabelled, sides.validation, recipe, Run(), lesson=lesson)
    assert accuracy(taught, sides.test) > 0.9


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_mixed_precision_leaves_float32_weights_on_the_cpu(small_card, sides, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    run = Run(device=device, precision="mixed")
    fitted = fit(fresh(small_card), sides.train[:64], sides.validation, SHORT, run)
    assert fitted.card.steps[-1]["precision"] in ("bfloat16", "float16")
    assert {(p.dtype, p.device.type) for p in fitted.network.parameters()} == {
        (torch.float32, "cpu")
    }
    assert not same_weights(fitted, fresh(small_card))
