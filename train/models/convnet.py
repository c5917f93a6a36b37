"""A plain stack of strided convolutions and two linear layers: the default student.

It follows no paper. Its layers are few, since each costs the native engine 100 bytes and a pass
over its output, and their widths are multiples of the engine's 16 lanes. The last convolution is
flattened, and not averaged, because where a wave lies in the window tells the classes apart.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor, nn

from leanbeat.train.taps import output_length

# Channels at width 1, and taps. A longer window gets more stages like the third.
STAGES = ((16, 9), (32, 7), (48, 5), (48, 5), (64, 5))
HIDDEN = 48
LAST_LENGTH = 6  # at most
LANES = 16


@dataclass(frozen=True)
class Settings:
    width: float = 1.0  # multiplies every channel count


def _rounded(channels: float) -> int:
    step = LANES if channels >= LANES else 4
    return step * max(1, round(channels / step))


class Network(nn.Module):
    def __init__(self, settings: Settings, shape: tuple[int, int], classes: int) -> None:
        super().__init__()
        (channels, samples), stages = shape, list(STAGES)
        while samples > LAST_LENGTH << len(stages):
            stages.insert(2, stages[2])
        self.stages = nn.Sequential()
        for full_width, taps in stages:
            outputs, taps = _rounded(full_width * settings.width), min(taps, 2 * samples - 1)
            conv = nn.Conv1d(channels, outputs, taps, 2, taps // 2, bias=False)
            self.stages.append(nn.Sequential(conv, nn.BatchNorm1d(outputs), nn.ReLU()))
            channels, samples = outputs, output_length(samples, taps, 2, taps // 2)
        self.dropout = nn.Dropout(0.1)
        self.hidden = nn.Linear(channels * samples, _rounded(HIDDEN * settings.width), bias=False)
        self.norm = nn.BatchNorm1d(self.hidden.out_features)
        self.head = nn.Linear(self.hidden.out_features, classes)

    def forward(self, x: Tensor) -> Tensor:
        features = self.dropout(self.stages(x).flatten(1))
        return self.head(self.norm(self.hidden(features)).relu())


GROUPS = {
    "network": ("stages.0.0.weight", "head.weight"),
    "block": ("stages.[!0]*.weight", "hidden.weight"),
    "block-first": ("stages.[!0]*.weight",),
}
