"""PDC-BiLSTM: a pyramidal convolution, two dense blocks, channel attention and a BiLSTM.

The paper's table of sizes is not in its text, so all but the pyramid's kernels are choices:

- Each branch of the pyramid has 16 filters, and its 1x1 convolution 24.
- A dense block has three layers that each add 12 channels with 7 taps.
- A transition halves the channels and the length. One follows each dense block.
- The attention's kernel spans 3 channels, as Wang et al.'s rule gives at this width.
- The LSTM has 32 units each way, and its outputs are averaged over time.

The paper's ablations are A1 (neither `pyramid` nor `attention`), A2 (`pyramid`) and A3 (both).
A1 has one 8-tap convolution in the pyramid's place.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from leanbeat.train.models import scaled
from leanbeat.train.models.features import JOINED, JoinFeatures

PYRAMID_KERNELS = (16, 8, 4)
BRANCH_CHANNELS, FUSED_CHANNELS = 16, 24
DENSE_BLOCKS, DENSE_LAYERS, GROWTH, KERNEL = 2, 3, 12, 7
LSTM_UNITS = 32


@dataclass(frozen=True)
class Settings:
    width: float = 1.0
    pyramid: bool = True
    attention: bool = True
    features: int = 0  # of the front end's, to take from the last row of its windows


def _even_conv(inputs: int, outputs: int, kernel: int) -> nn.Conv1d:
    """An even kernel makes the output one sample longer, which the next pooling drops."""
    return nn.Conv1d(inputs, outputs, kernel, padding=kernel // 2)


class Pyramid(nn.Module):
    def __init__(self, inputs: int, each: int, outputs: int) -> None:
        super().__init__()
        self.branches = nn.ModuleList(_even_conv(inputs, each, k) for k in PYRAMID_KERNELS)
        self.fuse = nn.Conv1d(each * len(PYRAMID_KERNELS), outputs, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.fuse(torch.cat([branch(x) for branch in self.branches], dim=1).relu())


class Unit(nn.Module):
    def __init__(self, inputs: int, outputs: int, kernel: int) -> None:
        super().__init__()
        self.norm = nn.BatchNorm1d(inputs)
        self.conv = nn.Conv1d(inputs, outputs, kernel, padding=kernel // 2, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.conv(self.norm(x).relu())


class DenseBlock(nn.Module):
    """With its transition."""

    def __init__(self, inputs: int, growth: int) -> None:
        super().__init__()
        widest = inputs + DENSE_LAYERS * growth
        self.layers = nn.ModuleList(Unit(c, growth, KERNEL) for c in range(inputs, widest, growth))
        self.outputs = widest // 2
        self.transition = Unit(widest, self.outputs, 1)
        self.pool = nn.MaxPool1d(2)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = torch.cat([x, layer(x)], dim=1)
        return self.pool(self.transition(x))


class ChannelAttention(nn.Module):
    """ECA: each channel is weighed by its own mean and those of its neighbours."""

    def __init__(self) -> None:
        super().__init__()
        self.conv = nn.Conv1d(1, 1, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        means = x.mean(dim=2, keepdim=True).transpose(1, 2)
        return x * self.conv(means).transpose(1, 2).sigmoid()


class Network(nn.Module):
    def __init__(self, settings: Settings, shape: tuple[int, int], classes: int) -> None:
        super().__init__()
        channels = scaled(FUSED_CHANNELS, settings.width)
        self.waves = shape[0] - bool(settings.features)
        self.stem: nn.Module = (
            Pyramid(self.waves, scaled(BRANCH_CHANNELS, settings.width), channels)
            if settings.pyramid
            else _even_conv(self.waves, channels, PYRAMID_KERNELS[1])
        )
        self.pool = nn.MaxPool1d(2)
        self.blocks = nn.Sequential()
        for _ in range(DENSE_BLOCKS):
            block = DenseBlock(channels, scaled(GROWTH, settings.width))
            self.blocks.append(block)
            channels = block.outputs
        self.attention = ChannelAttention() if settings.attention else nn.Identity()
        units = scaled(LSTM_UNITS, settings.width)
        self.lstm = nn.LSTM(channels, units, bidirectional=True)
        self.join = None
        if settings.features:
            self.join = JoinFeatures(2 * units, settings.features, shape[1], JOINED)
        self.head = nn.Linear(JOINED if self.join else 2 * units, classes)

    def forward(self, x: Tensor) -> Tensor:
        waves = x[:, : self.waves] if self.join else x
        waves = self.attention(self.blocks(self.pool(self.stem(waves))))
        steps, _ = self.lstm(waves.permute(2, 0, 1))  # (time, batch, channels)
        summary = steps.mean(dim=0)
        return self.head(self.join(summary, x) if self.join else summary)


GROUPS = {
    "network": ("stem.*", "head.weight"),
    "block": ("blocks.*", "lstm.*"),
    "block-first": ("blocks.*.layers.0.conv.weight",),
}
