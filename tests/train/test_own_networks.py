import json
import os
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn
from torch.nn.utils import prune

from examples.networks import CnnGru, Separable, Tcn
from leanbeat.base.errors import InputError
from leanbeat.ecg.card import KEY
from leanbeat.train import layers
from leanbeat.train.checkpoint import load_checkpoint, save_checkpoint
from leanbeat.train.custom.capture import plain_copy, probe, trace
from leanbeat.train.custom.state_files import load_weights

SHAPE = (1, 64)


class Padded(nn.Conv1d):
    def forward(self, x):
        return super().forward(nn.functional.pad(x, (2, 0)))


class Assorted(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.utils.weight_norm(nn.Conv1d(1, 8, 3, padding="same"))
        self.alias = nn.Sequential(self.conv, nn.GroupNorm(2, 8), nn.PReLU(), Padded(8, 8, 3))
        self.attention = nn.MultiheadAttention(8, 2, batch_first=True)
        self.lstm = nn.LSTM(8, 5, 2, bidirectional=True, batch_first=True)
        self.gain = nn.Parameter(torch.rand(10))
        self.register_buffer("shift", torch.rand(1, 1, 64), persistent=False)
        self.head = prune.l1_unstructured(nn.Linear(20, 4), "weight", 0.5)

    def forward(self, x, features=False):
        if x.ndim == 2:
            x = x[:, None]
        x = self.alias((x - self.shift).clamp(min=-float("inf"))).permute(0, 2, 1)
        x = self.lstm(self.attention(x, x, x)[0])[0] * self.gain
        x = torch.cat([x.max(dim=1).values, x[..., -1, :]], dim=1)
        return x if features else self.head(x.view(x.size(0), -1))


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("make", [Separable, Tcn, CnnGru, Assorted])
def test_a_stored_network_gives_its_own_outputs_and_is_left_as_it_was(wrapped, make, tmp_path):
    network = make().eval()
    names, expected = list(network.state_dict()), probe(network, SHAPE, 5)
    save_checkpoint(wrapped(network), tmp_path / "m")
    torch.testing.assert_close(probe(load_checkpoint(tmp_path / "m").network, SHAPE, 5), expected)
    assert list(network.state_dict()) == names and torch.equal(probe(network, SHAPE, 5), expected)


def test_functional_dropout_is_on_while_a_stored_network_trains(wrapped):
    network = wrapped(Tcn()).network
    assert torch.equal(probe(network, SHAPE), probe(network, SHAPE))
    assert not torch.equal(probe(network.train(), SHAPE), probe(network, SHAPE))


@pytest.mark.parametrize(
    "layer",
    [
        nn.Conv1d(4, 6, 3, 2, 1, 2, groups=2, bias=False, padding_mode="reflect"),
        nn.ConvTranspose1d(4, 2, 3, 2, output_padding=1),
        nn.BatchNorm1d(4, eps=0.1, affine=False),
        nn.LayerNorm(8, bias=False),
        nn.InstanceNorm1d(4, affine=True),
        nn.AvgPool1d(3, 2, 1, ceil_mode=True, count_include_pad=False),
        nn.Upsample(scale_factor=2, mode="linear"),
        nn.ConstantPad1d((2, 0), 1.5),
        nn.Unflatten(2, (2, 4)),
        nn.GELU("tanh"),
        nn.ReLU6(),
        nn.RNN(8, 3, nonlinearity="relu", bias=False),
    ],
    ids=lambda layer: type(layer).__name__,
)
def test_a_described_layer_is_made_again(layer):
    again = layers.make(json.loads(json.dumps(layers.describe(layer))))
    again.load_state_dict(layer.state_dict())
    torch.testing.assert_close(probe(again.eval(), (4, 8)), probe(layer.eval(), (4, 8)))


@pytest.mark.parametrize(
    ("forward", "reason"),
    [
        (lambda self, x: x if x.sum() > 0 else -x, "depends on the signal"),
        (lambda self, x: torch.fft.rfft(x).abs(), "the operation fft_rfft"),
    ],
)
def test_what_no_graph_can_hold_is_named(forward, reason):
    assert reason in trace(plain_copy(type("Own", (nn.Module,), {"forward": forward})()), SHAPE)


@pytest.mark.parametrize(
    "forge",
    [
        lambda n: n["operations"].insert(0, {"function": "os.mkdir", "arguments": ["ran"]}),
        lambda n: n["operations"].insert(0, {"function": "torch.save", "arguments": [1, "ran"]}),
        lambda n: n["operations"].append({"function": "field", "arguments": [1, "__class__"]}),
        lambda n: n["operations"].append({"layer": "head.__class__"}),
        lambda n: n["layers"]["head"].update(kind="DataParallel"),
        lambda n: n["layers"]["head"].update(in_features=10**10),
        lambda n: n.update(output={"result": 0}),
        lambda n: n.clear(),
    ],
)
def test_a_forged_graph_is_refused_and_runs_nothing(wrapped, forge, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_checkpoint(wrapped(CnnGru()), Path("m"))
    with safe_open("m", "pt") as file:
        card = json.loads(file.metadata()[KEY])
    forge(card["network"])
    save_file(load_file("m"), "forged", {KEY: json.dumps(card)})
    with pytest.raises(InputError, match="copy or make it again"):
        load_checkpoint(Path("forged"))
    assert not Path("ran").exists()


def lightning_checkpoint(state):
    own = {f"model.{name}": tensor for name, tensor in state.items()}
    return {"state_dict": {"criterion.weight": torch.ones(4), **own}}


def with_pruning_masks(state):
    state = dict(state)
    weight = state.pop("head.weight")
    mask = torch.ones_like(weight)
    mask[0] = weight[0] = 0
    return state | {"head.weight_orig": weight + (1 - mask), "head.weight_mask": mask}


@pytest.mark.parametrize(
    "save",
    [
        save_file,
        torch.save,
        lambda state, path: torch.save(state, path, _use_new_zipfile_serialization=False),
        lambda state, path: torch.save({"epoch": 3, "model_state_dict": state}, path),
        lambda state, path: torch.save({f"module.{n}": t for n, t in state.items()}, path),
        lambda state, path: torch.save(lightning_checkpoint(state), path),
        lambda state, path: torch.save(with_pruning_masks(state), path),
    ],
)
def test_weights_are_read_as_training_scripts_save_them(save, tmp_path):
    source, network = Separable(), Separable()
    save(source.state_dict(), tmp_path / "w")
    load_weights(network, tmp_path / "w", "net")
    torch.testing.assert_close(network.state_dict(), source.state_dict())


class Trap:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: {"head.weight": Trap()}, "could run code and is never loaded"),
        (Separable, "could run code and is never loaded"),
        (lambda: [1, 2], "holds no state dict"),
        (lambda: {"head.weight": torch.zeros(4, 96)}, "lacks stem.0.weight"),
        (lambda: {"head.weight": torch.zeros(5, 96)}, r"head.weight has shape \(5, 96\)"),
        (lambda: Separable().state_dict() | {"more": torch.zeros(1)}, "has more, which is not in"),
    ],
)
def test_other_files_of_weights_are_refused(content, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.save(content(), "w.pt")
    with pytest.raises(InputError, match=message):
        load_weights(Separable(), Path("w.pt"), "net")
    assert not Path("ran").exists()
