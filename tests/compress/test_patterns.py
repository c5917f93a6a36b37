"""2:4, blocks, whole channels, and ratios from a scan."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from examples.networks import CnnGru, Separable, Tcn
from leanbeat.compress.int8.qat import fit_rounded
from leanbeat.compress.prune import prune_and_fit, prune_once
from leanbeat.compress.settings import Pruning
from leanbeat.ecg.beats import Beats
from leanbeat.train.checkpoint import load_checkpoint, save_checkpoint
from leanbeat.train.custom.capture import probe
from leanbeat.train.fit import Execution
from leanbeat.train.recipes import TrainingRecipe

SHORT = TrainingRecipe(epochs=0.3, learning_rate=1e-2)
SHAPE = (1, 64)


def left(checkpoint):
    return [step for step in checkpoint.card.steps if step["step"] == "prune"][-1]["left"]


def test_two_of_every_four_inputs_stay_and_they_are_the_larger(small):
    pruned = prune_once(small, Pruning(0.5, pattern="2:4"))
    assert "stem" in left(pruned) and pruned.network.stem.weight.all()
    assert len(pruned.masks) > 30
    for name in pruned.masks:
        before, after = (
            model.network.get_parameter(name).detach().abs().movedim(1, -1).reshape(-1, 4)
            for model in (small, pruned)
        )
        assert ((after != 0).sum(dim=1) == 2).all()
        assert torch.equal(after.sort().values[:, 2:], before.sort().values[:, 2:])


@pytest.mark.parametrize("scope", ["balanced", "global", "sensitivity"])
def test_blocks_of_sixteen_outputs_go_together(small, splits, scope):
    pruning = Pruning(0.75, scope=scope, pattern="block")
    pruned = prune_and_fit(small, pruning, splits.train, splits.validation, SHORT, Execution())
    weights = [pruned.network.get_parameter(name) != 0 for name in pruned.masks]
    for block in (block for weight in weights for block in weight.split(16)):
        assert (block == block[0]).all()
    kept = torch.cat([weight.flatten() for weight in weights]).float().mean()
    assert kept == pytest.approx(0.25, abs=0.02) and all(weight.any() for weight in weights)


class TwoBranches(nn.Module):
    """The outputs hardly depend on `idle`, though its weights are the larger."""

    def __init__(self):
        super().__init__()
        self.busy, self.idle = (
            nn.Sequential(nn.Conv1d(1, 32, 64), nn.ReLU(), nn.Flatten(), nn.Linear(32, 4))
            for _ in range(2)
        )
        for weight in self.idle.parameters():
            weight.data *= 3

    def forward(self, x):
        return self.busy(x) + 1e-3 * self.idle(x)


@pytest.mark.parametrize("pattern", ["unstructured", "channel"])
def test_the_scan_spares_what_the_outputs_depend_on(wrapped, waves, pattern):
    torch.manual_seed(0)
    start, train = wrapped(TwoBranches()), Beats(*waves, waves[1], waves[1], tuple("0123"))

    def kept(scope):
        network = prune_once(start, Pruning(0.4, scope=scope, pattern=pattern), train).network
        return [network.get_parameter(f"{n}.0.weight").count_nonzero() for n in ("busy", "idle")]

    busy, idle = kept("sensitivity")
    assert busy > 3 * idle and busy > 1.2 * kept("global")[0]


@pytest.mark.parametrize("make", [Separable, Tcn, CnnGru])
def test_channels_go_in_multiples_and_the_narrow_network_reloads(wrapped, make, tmp_path):
    start = wrapped(make())
    pruned = prune_once(start, Pruning(0.4, pattern="channel", round_to=4))
    assert set(left(pruned)) == ({"gru"} if make is CnnGru else set())
    for name, layer in pruned.network.named_modules():
        if isinstance(layer, nn.Conv1d | nn.Linear) and name != "head":
            before = len(start.network.get_submodule(name).weight)
            assert len(layer.weight) % 4 == 0 and abs(len(layer.weight) - 0.6 * before) <= 2
    save_checkpoint(pruned, tmp_path / "m")
    again = load_checkpoint(tmp_path / "m").network
    assert torch.equal(probe(again, SHAPE), probe(pruned.network, SHAPE))


def test_dead_channels_are_the_ones_to_go_and_change_nothing(wrapped):
    network = nn.Sequential(nn.Conv1d(1, 16, 5, 8), nn.ReLU(), nn.Flatten(), nn.Linear(128, 4))
    network[0].weight.data[::2] = network[3].weight.data.view(4, 16, 8)[:, ::2] = 0
    pruned = prune_once(wrapped(network), Pruning(0.5, pattern="channel")).network
    assert pruned.get_submodule("3").in_features == 64
    torch.testing.assert_close(probe(pruned, SHAPE), probe(network, SHAPE))


class Awkward(nn.Module):
    def __init__(self, between):
        super().__init__()
        self.between = between
        self.first, self.second, self.head = (
            nn.Conv1d(1, 16, 3),
            nn.Conv1d(16, 16, 3),
            nn.Linear(16, 4),
        )

    def forward(self, x):
        return self.head(self.second(self.between(self.first(x))).relu().mean(dim=2))


@pytest.mark.parametrize(
    "between",
    [
        lambda x: x.reshape(-1, 16, 62),
        lambda x: x.roll(1, 1),  # it runs at any width, and then means something else
        lambda x: torch.cat([x[:, :, :9], x], dim=2).flip(1),
    ],
)
def test_channels_that_cannot_go_are_named_and_the_others_go(wrapped, between):
    torch.manual_seed(0)
    pruned = prune_once(wrapped(Awkward(between)), Pruning(0.5, pattern="channel"))
    assert list(left(pruned)) == ["first"]
    assert (len(pruned.network.first.weight), len(pruned.network.second.weight)) == (16, 8)


def test_a_layer_of_an_unknown_kind_is_named_and_left_dense(wrapped):
    layers = (
        nn.ConvTranspose1d(1, 4, 2),
        nn.LayerNorm((4, 65), bias=False),
        nn.Flatten(),
        nn.Linear(260, 4),
    )
    pruned = prune_once(wrapped(nn.Sequential(*layers)), Pruning(0.5))
    assert list(left(pruned)) == ["1"] and list(pruned.masks) == ["0.weight", "3.weight"]


def test_zeros_outlive_channel_pruning_a_second_pattern_and_rounding(small, splits, tmp_path):
    model = prune_once(copy.deepcopy(small), Pruning(0.6, scope="layer"))
    model = prune_once(model, Pruning(0.5, pattern="channel", round_to=4))
    zeros = {name: model.network.get_parameter(name) == 0 for name in model.masks}
    assert np.mean([zero.float().mean() for zero in zeros.values()]) > 0.45
    save_checkpoint(model, tmp_path / "m")
    beats = splits.train, splits.validation
    model = prune_and_fit(
        load_checkpoint(tmp_path / "m"), Pruning(0.5, pattern="2:4"), *beats, SHORT, Execution()
    )
    model = fit_rounded(model, *beats, SHORT, Execution())
    assert not any(model.network.get_parameter(name)[zero].any() for name, zero in zeros.items())
