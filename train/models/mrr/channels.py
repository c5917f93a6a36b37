"""MRR's four channel models. Each maps (batch, leads, samples) to features and logits."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from leanbeat.train.models import scaled
from leanbeat.train.models.resnet18 import BasicBlock

CHANNELS = ("googlenet", "resnet", "se-inception", "se-resnet")
KERNEL = 15
SQUEEZE = 16
DROPOUT = 0.2
RESNET_LAYERS = ((64, 3), (128, 4), (256, 6), (512, 3))  # channels and blocks
# Szegedy et al.'s nine modules: the 1-tap branch; the reduction and outputs of the short and of the
# long kernel; the pooled branch.
INCEPTIONS = (
    (64, 96, 128, 16, 32, 32),
    (128, 128, 192, 32, 96, 64),
    (192, 96, 208, 16, 48, 64),
    (160, 112, 224, 24, 64, 64),
    (128, 128, 256, 24, 64, 64),
    (112, 144, 288, 32, 64, 64),
    (256, 160, 320, 32, 128, 128),
    (256, 160, 320, 32, 128, 128),
    (384, 192, 384, 48, 128, 128),
)
POOLED_AFTER = (1, 6)
AUXILIARY_AFTER = (2, 5)  # layers 10 and 16 of the 22


class Output(NamedTuple):
    features: Tensor
    logits: Tensor
    auxiliary: list[Tensor]  # logits, in training only


def _unit(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Sequential:
    conv = nn.Conv1d(inputs, outputs, kernel, stride, kernel // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm1d(outputs), nn.ReLU())


class Excitation(nn.Module):
    """Squeeze-and-excitation. `linear` mixes the channels' means, `conv` their whole courses."""

    def __init__(self, channels: int, kind: str) -> None:
        super().__init__()
        narrow, self.pool_first = max(1, channels // SQUEEZE), kind == "linear"
        kernel = 1 if self.pool_first else KERNEL
        self.squeeze = nn.Conv1d(channels, narrow, kernel, padding=kernel // 2, bias=False)
        self.excite = nn.Conv1d(narrow, channels, kernel, padding=kernel // 2, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        y = x.mean(dim=2, keepdim=True) if self.pool_first else x
        y = self.excite(self.squeeze(y).relu())
        return x * (y if self.pool_first else y.mean(dim=2, keepdim=True)).sigmoid()


class Inception(nn.Module):
    def __init__(self, inputs: int, sizes: list[int], excitation: str | None) -> None:
        super().__init__()
        one, into_short, short, into_long, long, pooled = sizes
        self.outputs = one + short + long + pooled
        self.branches = nn.ModuleList(
            [
                _unit(inputs, one, 1),
                _unit(inputs, into_short, 1) + _unit(into_short, short, KERNEL // 2),
                _unit(inputs, into_long, 1) + _unit(into_long, long, KERNEL),
                nn.Sequential(nn.MaxPool1d(3, 1, 1)) + _unit(inputs, pooled, 1),
            ]
        )
        self.gate = Excitation(self.outputs, excitation) if excitation else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return self.gate(torch.cat([branch(x) for branch in self.branches], dim=1))


class Channel(nn.Module):
    def __init__(self, kind: str, width: float, excitation: str, leads: int, classes: int) -> None:
        super().__init__()
        gated = excitation if kind.startswith("se-") else None
        self.features = scaled(64, width)
        self.stem = _unit(leads, self.features, KERNEL, 2).append(nn.MaxPool1d(3, 2, 1))
        self.blocks = nn.ModuleList()
        self.auxiliary = nn.ModuleDict()  # by the index of the block that each one follows
        if kind.endswith("resnet"):
            self._add_residual_blocks(width, gated)
        else:
            self._add_inceptions(width, gated, classes if kind == "googlenet" else None)
        self.dropout = nn.Dropout(DROPOUT)
        self.head = nn.Linear(self.features, classes)

    def _add_residual_blocks(self, width: float, gated: str | None) -> None:
        for layer, (channels, blocks) in enumerate(RESNET_LAYERS):
            outputs = scaled(channels, width)
            for index in range(blocks):
                gate = Excitation(outputs, gated) if gated else None
                stride = 2 if layer > 0 and index == 0 else 1
                self.blocks.append(BasicBlock(self.features, outputs, stride, KERNEL, gate))
                self.features = outputs

    def _add_inceptions(self, width: float, gated: str | None, classes: int | None) -> None:
        narrow, self.features = self.features, scaled(192, width)
        opening = _unit(narrow, narrow, 1) + _unit(narrow, self.features, KERNEL // 2)
        self.blocks.append(opening.append(nn.MaxPool1d(3, 2, 1)))
        for index, sizes in enumerate(INCEPTIONS):
            module = Inception(self.features, [scaled(size, width) for size in sizes], gated)
            self.features = module.outputs
            if classes and index in AUXILIARY_AFTER:
                self.auxiliary[str(len(self.blocks))] = nn.Linear(self.features, classes)
            self.blocks.append(module)
            if index in POOLED_AFTER:
                self.blocks.append(nn.MaxPool1d(3, 2, 1))

    def forward(self, x: Tensor) -> Output:
        x, auxiliary = self.stem(x), []
        for index, block in enumerate(self.blocks):
            x = block(x)
            if self.training and str(index) in self.auxiliary:
                auxiliary.append(self.auxiliary[str(index)](self.dropout(x.mean(dim=2))))
        features = x.mean(dim=2)
        return Output(features, self.head(self.dropout(features)), auxiliary)
