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
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor, nn

from ecg.errors import InputError
from train.taps import live_taps, output_length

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
MAX_WIDTH = 2.0
MAX_DEPTH = 8


@dataclass(frozen=True)
class Settings:
    width: float = 0.25  # multiplies every channel count; the paper's is 1
    depth: int = 4  # blocks in a middle layer; the first and last have one fewer
    dead_taps: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.width <= MAX_WIDTH:
            raise InputError(f"width {self.width} is out of range: use above 0, up to {MAX_WIDTH}")
        if not 2 <= self.depth <= MAX_DEPTH:
            raise InputError(f"depth {self.depth} is out of range: use 2 to {MAX_DEPTH}")


def _conv(inputs: int, outputs: int, stride: int, length: int, dead_taps: bool) -> nn.Conv1d:
    kernel, padding = KERNEL, KERNEL // 2
    if not dead_taps:
        _, kernel, padding = live_taps(length, kernel, stride, padding)
    return nn.Conv1d(inputs, outputs, kernel, stride, padding, bias=False)


class Block(nn.Module):
    """The paper's residual extraction block, for inputs of `length` samples."""

    def __init__(
        self, inputs: int, outputs: int, stride: int, length: int, first: bool, dead_taps: bool
    ) -> None:
        super().__init__()
        self.length = output_length(length, KERNEL, stride, KERNEL // 2)
        self.norm1 = nn.BatchNorm1d(inputs)
        self.conv1 = _conv(inputs, outputs, stride, length, dead_taps)
        self.norm2 = nn.BatchNorm1d(outputs)
        self.conv2 = _conv(outputs, outputs, 1, self.length, dead_taps)
        self.shortcut: nn.Module = nn.Identity()
        if first:
            self.shortcut = nn.Sequential(
                nn.Conv1d(inputs, outputs, 1, stride, bias=False), nn.MaxPool1d(3, 1, 1)
            )

    def forward(self, x: Tensor) -> Tensor:
        y = self.conv1(self.norm1(x).relu())
        y = self.conv2(self.norm2(y).relu())
        return y + self.shortcut(x)


class Network(nn.Module):
    def __init__(self, settings: Settings, samples: int, classes: int) -> None:
        super().__init__()
        channels = max(1, round(STEM_CHANNELS * settings.width))
        self.stem = _conv(1, channels, 1, samples, settings.dead_taps)
        self.norm = nn.BatchNorm1d(channels)
        self.layers = nn.Sequential()
        for full_width, stride, extra in LAYERS:
            outputs = max(1, round(full_width * settings.width))
            layer = nn.Sequential()
            for index in range(settings.depth + extra):
                first = index == 0
                block = Block(
                    channels, outputs, stride if first else 1, samples, first, settings.dead_taps
                )
                layer.append(block)
                channels, samples = outputs, block.length
            self.layers.append(layer)
        self.dropout = nn.Dropout(0.2)
        self.head = nn.Linear(channels, classes)

    def forward(self, x: Tensor) -> Tensor:
        x = self.layers(self.norm(self.stem(x)).relu())
        return self.head(self.dropout(x).mean(dim=2))


# The weights of each pruning group, as shell-style patterns.
GROUPS = {
    "network": ("stem.weight", "head.weight"),
    "block": ("layers.*.conv?.weight", "layers.*.shortcut.0.weight"),
    "block-first": ("layers.*.conv1.weight",),
}
