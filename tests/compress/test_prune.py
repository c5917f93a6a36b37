import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import prune as reference

from leanbeat.compress.prune import Plan, prune_and_fit, prune_once
from leanbeat.compress.pruning.masks import balanced_ratios, magnitude_masks
from leanbeat.compress.settings import SCHEDULES, Pruning
from leanbeat.train.checkpoint import fresh
from leanbeat.train.fit import Execution, fit
from leanbeat.train.recipes import MODELS, TrainingRecipe

SHORT = TrainingRecipe(epochs=0.3, learning_rate=1e-2)


def weighted(network):
    modules = network.named_modules()
    return {f"{name}.weight": m for name, m in modules if isinstance(m, nn.Conv1d | nn.Linear)}


def zeros(checkpoint):
    return {name: m.weight == 0 for name, m in weighted(checkpoint.network).items()}


@pytest.mark.parametrize("scope", ["layer", "global"])
def test_the_masks_are_those_of_pytorchs_own_l1_pruning(small, scope):
    modules = weighted(copy.deepcopy(small.network))
    if scope == "layer":
        for module in modules.values():
            reference.l1_unstructured(module, "weight", 0.9)
    else:
        targets = [(module, "weight") for module in modules.values()]
        reference.global_unstructured(targets, reference.L1Unstructured, amount=0.9)
    expected = {name: module.weight_mask.bool() for name, module in modules.items()}
    torch.testing.assert_close(prune_once(small, Pruning(0.9, scope=scope)).masks, expected)


@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=20), st.floats(0, 0.999))
def test_balancing_keeps_the_total_and_never_cuts_a_smaller_layer_harder(sizes, ratio):
    ratios = balanced_ratios(sorted(sizes), ratio)
    dropped = sum(r * size for r, size in zip(ratios, sorted(sizes), strict=True))
    assert dropped == pytest.approx(ratio * sum(sizes), abs=1e-6)
    assert ratios == pytest.approx(sorted(ratios)) and 0 <= min(ratios) <= max(ratios) < 1


def test_balancing_spares_a_tiny_layer():
    assert balanced_ratios([100, 50_000, 50_000], 0.9) == pytest.approx([0, 0.9009, 0.9009])


def test_equal_weights_still_lose_exactly_their_share():
    layer = nn.Linear(10, 10)
    nn.init.ones_(layer.weight)
    assert (
        magnitude_masks(layer, ["weight"], Pruning(0.37, scope="layer"), {})["weight"].sum() == 63
    )


def test_each_level_touches_only_its_own_weights(small):
    def touched(**settings):
        return {
            n
            for n, z in zeros(prune_once(small, Pruning(0.5, scope="layer", **settings))).items()
            if z.any()
        }

    every, ends = set(weighted(small.network)), {"stem.weight", "head.weight"}
    assert touched(level="network") == ends
    assert touched(level="block") == every - ends
    assert touched(level="both") == every
    assert touched(level="block", first_conv_only=True) == {n for n in every if "conv1" in n}


@pytest.mark.parametrize(("level", "papers"), [("block", 19_118_504), ("both", 19_110_641)])
def test_the_published_model_keeps_the_papers_count(level, papers):
    pruned = prune_once(fresh(MODELS["hprnet-published"].card()), Pruning(0.9, level))
    dropped = sum(int(zero.count_nonzero()) for zero in zeros(pruned).values())
    assert abs(190_738_856 - dropped - papers) <= len(pruned.masks) / 2


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_every_schedule_ends_at_the_ratio_and_more_training_keeps_the_zeros(
    small, splits, schedule
):
    pruning = Pruning(0.8, scope="layer", schedule=schedule)
    pruned = prune_and_fit(small, pruning, splits.train, splits.validation, SHORT, Execution())
    for zero in zeros(pruned).values():
        assert zero.sum() == round(0.8 * zero.numel())
    further = fit(pruned, splits.train, splits.validation, SHORT, Execution())
    torch.testing.assert_close(zeros(further), zeros(pruned))
    assert not torch.equal(further.network.stem.weight, pruned.network.stem.weight)
    fits = [step["step"] for step in pruned.card.steps]
    assert fits == ["fit"] * (schedule != "before-training") + ["prune", "fit"]


@pytest.mark.parametrize("steps", [1, 2, 7, 570])
def test_gradual_pruning_rises_to_the_ratio_by_half_way(steps):
    layer, masks, kept = nn.Linear(100, 100), {}, []
    for step in range(steps):
        masks = Plan(("weight",), Pruning(0.9, scope="layer"), ())(layer, masks, step, steps)
        kept.append(int(masks["weight"].sum()) if masks else 10_000)
    assert kept == sorted(kept, reverse=True) and kept[steps // 2] == kept[-1] == 1000
    assert steps < 7 or kept[0] > 3000


def test_pruning_again_at_a_lower_ratio_brings_nothing_back(small):
    first = prune_once(small, Pruning(0.8))
    torch.testing.assert_close(prune_once(first, Pruning(0.5)).masks, first.masks)
