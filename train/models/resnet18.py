"""The improved ResNet-18: Jing et al., Journal of Healthcare Engineering (2021).

A 32-tap stem, one classic residual block, and seven that open with a batch norm. The sizes of the
layers are in a figure that the text does not repeat, so these are choices:

- Channels start at the paper's 12 and grow by 12 in each block, and each block halves the length.
- The blocks' kernels have 15 taps. The paper only argues for more than 3.
- A shortcut is the paper's max-pooling, then a 1x1 convolution to match the channels.
- Each block has a batch norm between its convolutions, as ResNet-18 has, and the dropout there.
- Slices stay in millivolts: standardising each did worse in cross-validation over DS1's records.
- Features are averaged over time ahead of the one fully connected layer.

`plain` is the control: He et al.'s ResNet-18, with its 3-tap kernels, in one dimension.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor, nn

from leanbeat.base.errors import InputError
from leanbeat.train.models import scaled
from leanbeat.train.models.features import JOINED, JoinFeatures

STEM_KERNEL, KERNEL = 32, 15
CHANNELS = 12
BLOCKS = 8
PLAIN_CHANNELS = (64, 64, 128, 128, 256, 256, 512, 512)


@dataclass(frozen=True)
class Settings:
    width: float = 1.0
    dropout: float = 0.5
    plain: bool = False
    features: int = 0  # of the front end's, to take from the last row of its windows

    def __post_init__(self) -> None:
        if not 0 <= self.dropout < 1:
            raise InputError(f"dropout {self.dropout} is out of range: use 0 to below 1")


def _conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Conv1d:
    return nn.Conv1d(inputs, outputs, kernel, stride, (kernel - 1) // 2, bias=False)


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, improved: bool, dropout: float) -> None:
        super().__init__()
        self.norm1 = nn.BatchNorm1d(inputs) if improved else nn.Identity()
        self.conv1 = _conv(inputs, outputs, KERNEL, 2)
        self.norm2 = nn.BatchNorm1d(outputs)
        self.dropout = nn.Dropout(dropout)
        self.conv2 = _conv(outputs, outputs, KERNEL)
        self.shortcut = nn.Sequential(nn.MaxPool1d(3, 2, 1), _conv(inputs, outputs, 1))

    def forward(self, x: Tensor) -> Tensor:
        x = self.norm1(x)
        y = self.dropout(self.norm2(self.conv1(x)).relu())
        return (self.conv2(y) + self.shortcut(x)).relu()


class BasicBlock(nn.Module):
    """He et al.'s. `gate`, if any, weighs the residual before it is added."""

    def __init__(
        self, inputs: int, outputs: int, stride: int, kernel: int, gate: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.conv1, self.norm1 = _conv(inputs, outputs, kernel, stride), nn.BatchNorm1d(outputs)
        self.conv2, self.norm2 = _conv(outputs, outputs, kernel), nn.BatchNorm1d(outputs)
        self.gate = gate or nn.Identity()
        self.shortcut = nn.Sequential()
        if (inputs, stride) != (outputs, 1):
            self.shortcut.extend([_conv(inputs, outputs, 1, stride), nn.BatchNorm1d(outputs)])

    def forward(self, x: Tensor) -> Tensor:
        y = self.norm2(self.conv2(self.norm1(self.conv1(x)).relu()))
        return (self.gate(y) + self.shortcut(x)).relu()


class Network(nn.Module):
    def __init__(self, settings: Settings, shape: tuple[int, int], classes: int) -> None:
        super().__init__()
        full = (
            PLAIN_CHANNELS if settings.plain else range(CHANNELS, CHANNELS * BLOCKS + 1, CHANNELS)
        )
        widths = [scaled(channels, settings.width) for channels in full]
        self.waves = shape[0] - bool(settings.features)
        self.stem = _conv(self.waves, widths[0], 7 if settings.plain else STEM_KERNEL, 2)
        self.norm = nn.BatchNorm1d(widths[0])
        self.pool = nn.MaxPool1d(3, 2, 1) if settings.plain else nn.Identity()
        self.blocks = nn.Sequential()
        for index, outputs in enumerate(widths):
            inputs = widths[max(0, index - 1)]
            if settings.plain:
                self.blocks.append(BasicBlock(inputs, outputs, 2 if index in (2, 4, 6) else 1, 3))
            else:
                self.blocks.append(Block(inputs, outputs, index > 0, settings.dropout))
        summary, self.join = widths[-1], None
        if settings.features:
            self.join = JoinFeatures(summary, settings.features, shape[1], JOINED)
        self.head = nn.Linear(JOINED if self.join else summary, classes)

    def forward(self, x: Tensor) -> Tensor:
        waves = x[:, : self.waves] if self.join else x
        summary = self.blocks(self.pool(self.norm(self.stem(waves)).relu())).mean(dim=2)
        return self.head(self.join(summary, x) if self.join else summary)


GROUPS = {
    "network": ("stem.weight", "head.weight"),
    "block": ("blocks.*",),
    "block-first": ("blocks.*.conv1.weight",),
}
