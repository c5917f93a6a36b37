"""HPRNet: Huang et al., Frontiers in Physiology 17:1800941 (2026).

Nine layers of pre-activation residual blocks with 17-tap kernels. Where the paper is silent or
contradicts itself:

- One stem convolution, no convolution biases, and a shortcut convolution only in each layer's
  first block. Table 1 shows two stem convolutions, but only this reading, with an 8-way head,
  gives the 190,738,856 parameters of Table 10.
- The shortcut's max-pooling has no stated size: it is 3 wide with stride 1, after the strided
  1x1 convolution. The other blocks have an identity shortcut.
- The dropout rate is not stated: it is 0.2.
- Taps that only ever meet padding are not stored, unless `dead_taps` is set. The outputs are
  the same, with a sixth of the weights.
- The text prunes each block's first convolution, while Table 10's counts prune all of them,
  shortcuts included. The group "block" follows the counts and "block-first" the text.
- Table 8's controls are not described. Here `no-skip` has the same blocks without any shortcut,
  and `plain` stacks the same convolutions, each followed by its batch norm and ReLU. From the
  usual random weights neither learns anything, so their layers start out near the identity.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from leanbeat.train.models import check_choice, scaled
from leanbeat.train.taps import live_taps, output_length

KERNEL = 17
STEM_CHANNELS = 32
# Per layer: output channels at width 1, stride, and blocks more than `depth`.
LAYERS = (
    (64, 1, -1),
    (64, 2, 0),
    (128, 2, 0),
    (128, 2, 0),
    (256, 2, 0),
    (256, 2, 0),
    (512, 2, 0),
    (512, 2, 0),
    (1024, 2, -1),
)
MAX_DEPTH = 8
BACKBONES = ("residual", "no-skip", "plain")


@dataclass(frozen=True)
class Settings:
    width: float = 0.25  # multiplies every channel count; the paper's is 1
    depth: int = 4  # blocks in a middle layer; the first and last have one fewer
    dead_taps: bool = False
    backbone: str = "residual"

    def __post_init__(self) -> None:
        check_choice("depth", self.depth, range(2, MAX_DEPTH + 1))
        check_choice("backbone", self.backbone, BACKBONES)


def _conv(inputs: int, outputs: int, stride: int, length: int, dead_taps: bool) -> nn.Conv1d:
    kernel, padding = KERNEL, KERNEL // 2
    if not dead_taps:
        _, kernel, padding = live_taps(length, kernel, stride, padding)
    return nn.Conv1d(inputs, outputs, kernel, stride, padding, bias=False)


@torch.no_grad()
def _start_near_identity(conv: nn.Conv1d, norm: nn.BatchNorm1d) -> None:
    """Each output copies an input, and the norm's bias lifts most values over the ReLU's bend."""
    outputs = torch.arange(conv.out_channels)
    conv.weight.mul_(0.2)
    conv.weight[outputs, outputs % conv.in_channels, int(conv.padding[0])] += 1
    norm.bias.fill_(2.0)


class Block(nn.Module):
    """The paper's residual extraction block, for inputs of `length` samples."""

    def __init__(
        self, inputs: int, outputs: int, stride: int, length: int, first: bool, settings: Settings
    ) -> None:
        super().__init__()
        self.backbone = settings.backbone
        self.length = output_length(length, KERNEL, stride, KERNEL // 2)
        self.norm1 = nn.BatchNorm1d(outputs if self.backbone == "plain" else inputs)
        self.conv1 = _conv(inputs, outputs, stride, length, settings.dead_taps)
        self.norm2 = nn.BatchNorm1d(outputs)
        self.conv2 = _conv(outputs, outputs, 1, self.length, settings.dead_taps)
        self.shortcut: nn.Module = nn.Identity()
        if first and self.backbone == "residual":
            self.shortcut = nn.Sequential(
                nn.Conv1d(inputs, outputs, 1, stride, bias=False), nn.MaxPool1d(3, 1, 1)
            )
        if self.backbone != "residual":
            _start_near_identity(self.conv1, self.norm1)
            _start_near_identity(self.conv2, self.norm2)

    def forward(self, x: Tensor) -> Tensor:
        if self.backbone == "plain":
            return self.norm2(self.conv2(self.norm1(self.conv1(x)).relu())).relu()
        y = self.conv1(self.norm1(x).relu())
        y = self.conv2(self.norm2(y).relu())
        return y + self.shortcut(x) if self.backbone == "residual" else y


class Network(nn.Module):
    def __init__(self, settings: Settings, shape: tuple[int, int], classes: int) -> None:
        super().__init__()
        (leads, samples), channels = shape, scaled(STEM_CHANNELS, settings.width)
        self.stem = _conv(leads, channels, 1, samples, settings.dead_taps)
        self.norm = nn.BatchNorm1d(channels)
        self.layers = nn.Sequential()
        for full_width, stride, extra in LAYERS:
            outputs = scaled(full_width, settings.width)
            layer = nn.Sequential()
            for index in range(settings.depth + extra):
                first = index == 0
                block = Block(channels, outputs, stride if first else 1, samples, first, settings)
                layer.append(block)
                channels, samples = outputs, block.length
            self.layers.append(layer)
        self.dropout = nn.Dropout(0.2)
        self.head = nn.Linear(channels, classes)

    def forward(self, x: Tensor) -> Tensor:
        x = self.layers(self.norm(self.stem(x)).relu())
        return self.head(self.dropout(x).mean(dim=2))


# The weights of each pruning group, as shell-style patterns. Biases and norms never count.
GROUPS = {
    "network": ("stem.weight", "head.weight"),
    "block": ("layers.*.conv?.weight", "layers.*.shortcut.0.weight"),
    "block-first": ("layers.*.conv1.weight",),
}
