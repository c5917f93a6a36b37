"""The zoo: each network with its data, trained as its user would train it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from . import data, networks


def _of_logit(logits: Tensor, y: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(logits, y.float())


def _of_probabilities(probabilities: Tensor, y: Tensor) -> Tensor:
    return functional.nll_loss(probabilities.clamp(min=1e-9).log(), y)


@dataclass(frozen=True)
class Member:
    title: str
    network: Callable[[], nn.Module]
    inputs: tuple[tuple[int, ...], ...]  # the shape of each, for one window
    windows: Callable[[Path], tuple[data.Part, data.Part]]
    epochs: int
    loss: Callable[[Tensor, Tensor], Tensor] = functional.cross_entropy
    as_onnx: bool = False  # whether leanbeat gets only its ONNX file

    def trained(self, part: data.Part) -> nn.Module:
        torch.manual_seed(0)
        network, (x, y) = self.network(), part
        arrays = (*x, y) if isinstance(x, tuple) else (x, y)
        loader = DataLoader(TensorDataset(*map(torch.tensor, arrays)), 64, True, drop_last=True)
        optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
        rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, self.epochs * len(loader))
        for _ in range(self.epochs):
            for *inputs, labels in loader:
                optimizer.zero_grad()
                self.loss(network(*inputs), labels).backward()
                optimizer.step()
                rates.step()
        return network.eval()

    def exported(self, network: nn.Module, path: Path) -> Path:
        example = tuple(torch.zeros(2, *shape) for shape in self.inputs)
        names = [f"x{index}" for index in range(len(example))]
        free = {name: {0: "batch"} for name in names}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that this exporter is deprecated
            torch.onnx.export(
                network, example, path, input_names=names, dynamic_axes=free, dynamo=False
            )
        return path


ZOO = {
    "twelve-lead": Member(
        "12-lead ResNet, five labels",
        networks.TwelveLeadResNet,
        ((12, 1000),),
        data.diagnoses,
        15,
        _of_logit,
    ),
    "af": Member(
        "AF detector, one logit",
        networks.AfDetector,
        ((1, 1000),),
        data.fibrillation,
        12,
        _of_logit,
    ),
    "heart-rate": Member(
        "heart-rate regressor",
        networks.HeartRate,
        ((1, 512),),
        data.heart_rates,
        6,
        functional.l1_loss,
    ),
    "unet": Member("U-Net, a class for each sample", networks.UNet, ((1, 256),), data.qrs_masks, 5),
    "transformer": Member(
        "CNN with a transformer", networks.CnnTransformer, ((1, 128),), data.beats, 3
    ),
    "beat-and-rr": Member(
        "beat and RR, two inputs", networks.BeatAndRr, ((1, 128), (4,)), data.beats_and_rr, 3
    ),
    "spectrogram": Member(
        "spectrogram CNN", networks.SpectrogramCnn, ((1, 16, 64),), data.spectrograms, 12
    ),
    "keras": Member(
        "Keras-style graph, ONNX only",
        networks.KerasStyle,
        ((128, 1),),
        data.beats_channels_last,
        3,
        _of_probabilities,
        as_onnx=True,
    ),
}
