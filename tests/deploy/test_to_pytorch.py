"""ONNX files become networks that give the same outputs for any batch, and can be narrowed."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from examples.networks import CnnGru, Separable, Tcn
from examples.zoo.networks import CnnTransformer, KerasStyle, SpectrogramCnn, UNet
from leanbeat.base.errors import InputError
from leanbeat.compress.prune import prune_once
from leanbeat.compress.settings import Pruning
from leanbeat.deploy.artefact import resolve
from leanbeat.ecg.card import Card
from leanbeat.ecg.outputs import Values
from leanbeat.ecg.splits import Split
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.train.checkpoint import load_checkpoint, save_checkpoint
from leanbeat.train.fit import predict

pytestmark = pytest.mark.filterwarnings("ignore")


class Assorted(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv1d(1, 8, 4, padding="same")
        self.after = nn.Sequential(nn.PReLU(8), nn.BatchNorm1d(8), nn.AvgPool1d(3, 2, 1), nn.GELU())
        self.token = nn.Parameter(torch.randn(1, 1, 8))
        self.lstm = nn.LSTM(8, 4, bidirectional=True, batch_first=True)
        self.head = nn.Linear(8, 3)

    def forward(self, x):
        x = self.after(self.conv(functional.pad(x, (2, 1), "reflect").flip(2))).transpose(1, 2)
        x = self.lstm(torch.cat([self.token.expand(x.size(0), -1, -1), x], 1))[0]
        first, second = x.chunk(2, dim=2)
        return self.head(torch.cat([first.amax(1), second[:, 0].clamp(max=0.1)], 1))


def imported(network, shape, folder, batch=None):
    example, path = torch.zeros(batch or 2, *shape), folder / "net.onnx"
    free = None if batch else {"x": {0: "batch"}}
    torch.onnx.export(
        network.eval(), example, path, input_names=["x"], dynamic_axes=free, dynamo=False
    )
    artefact = resolve(path)
    runner = artefact.runner()
    recipe, outputs = InputRecipe.given_shape(runner.input_shape), (Values(*runner.output_shapes),)
    card = Card("onnx", {}, (), recipe, Split(), task="own", inputs=(shape,), outputs=outputs)
    return replace(artefact, told=card).trainable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "shape", "batch"),
    [
        (Separable, (1, 64), 1),
        (Tcn, (1, 64), None),
        (CnnGru, (1, 64), 4),
        (Assorted, (1, 32), None),
        (CnnTransformer, (1, 128), None),
        (CnnTransformer, (1, 128), 1),
        (UNet, (1, 32), None),
        (SpectrogramCnn, (1, 16, 16), None),
    ],
)
def test_an_onnx_file_gives_its_networks_outputs_in_pytorch(make, shape, batch, tmp_path):
    network = make()
    save_checkpoint(imported(network, shape, tmp_path, batch), tmp_path / "m")
    stored, x = load_checkpoint(tmp_path / "m"), torch.randn(7, *shape)
    found = predict(stored.network, x.reshape(7, *stored.card.input.shape).numpy())
    np.testing.assert_allclose(found, network(x).detach().reshape(7, -1), atol=1e-5)


def test_the_channels_of_a_keras_style_file_can_be_pruned(tmp_path):
    start = imported(KerasStyle(), (128, 1), tmp_path)
    pruned = prune_once(start, Pruning(0.5, pattern="channel")).network
    assert [len(w) for w in pruned.parameters() if w.dim() > 1] == [8, 24, 32, 32, 4]


def test_an_operator_that_cannot_come_is_named(tmp_path):
    network = type("Own", (nn.Module,), {"forward": lambda self, x: x.topk(2).values})()
    with pytest.raises(InputError, match=r"it uses TopK.*without --qat"):
        imported(network, (1, 32), tmp_path)
