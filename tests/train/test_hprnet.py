from dataclasses import replace

import numpy as np
import pytest
import torch

from leanbeat.train.checkpoint import fresh
from leanbeat.train.fit import Execution, fit
from leanbeat.train.models import build
from leanbeat.train.recipes import MODELS, TrainingRecipe

PUBLISHED = MODELS["hprnet-published"].card()


@pytest.mark.parametrize(
    ("changes", "parameters"),
    [
        ({}, 190_738_856),
        ({"depth": 3}, 131_400_616),
        ({"depth": 5}, 250_077_096),
        ({"dead_taps": False}, 32_338_344),
    ],
)
def test_the_parameter_counts_follow_from_the_papers(changes, parameters):
    with torch.device("meta"):
        network = build(replace(PUBLISHED, settings=PUBLISHED.settings | changes))
    assert sum(parameter.numel() for parameter in network.parameters()) == parameters


@pytest.mark.slow
@pytest.mark.parametrize("backbone", ["plain", "no-skip"])
def test_a_whole_depth_without_shortcuts_learns(backbone, small_card, splits):
    card = replace(small_card, settings={"width": 0.0625, "backbone": backbone})
    recipe = TrainingRecipe(epochs=3, learning_rate=1e-3, batch_size=64)
    fitted = fit(fresh(card), splits.train, splits.validation, recipe, Execution(device="cpu"))
    commonest = np.mean(splits.validation.labels == 0)
    assert fitted.card.steps[-1]["validation"][-1]["accuracy"] > commonest + 0.05
