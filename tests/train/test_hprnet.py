from dataclasses import replace

import pytest
import torch

from leanbeat.train.models import build
from leanbeat.train.recipes import MODELS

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
