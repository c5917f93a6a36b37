"""One small network for strips and whole records: the student of the MRR ensemble.

It follows no paper. Strided convolutions are averaged over time, and their peaks are kept too,
since one odd beat can decide a label. A hidden layer joins those with the hand-made features.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from leanbeat.ecg.windows.strips import FEATURES
from leanbeat.train.models import scaled
from leanbeat.train.models.features import JoinFeatures

STAGES = ((16, 9), (16, 7), (32, 7), (32, 7), (48, 5), (48, 5))  # channels at width 1, and taps
HIDDEN = 96


@dataclass(frozen=True)
class Settings:
    width: float = 1.0
    features: int = len(FEATURES)


class Network(nn.Module):
    def __init__(self, settings: Settings, shape: tuple[int, int], classes: int) -> None:
        super().__init__()
        self.leads = channels = shape[0] - 1
        self.stages = nn.Sequential()
        for full_width, taps in STAGES:
            outputs = scaled(full_width, settings.width)
            conv = nn.Conv1d(channels, outputs, taps, 2, taps // 2, bias=False)
            self.stages.append(nn.Sequential(conv, nn.BatchNorm1d(outputs), nn.ReLU()))
            channels = outputs
        hidden = scaled(HIDDEN, settings.width)
        self.join = JoinFeatures(2 * channels, settings.features, shape[1], hidden)
        self.head = nn.Linear(hidden, classes)

    def forward(self, x: Tensor) -> Tensor:
        waves = self.stages(x[:, : self.leads])
        return self.head(self.join(torch.cat([waves.mean(dim=2), waves.amax(dim=2)], dim=1), x))


GROUPS = {
    "network": ("stages.0.0.weight", "head.weight"),
    "block": ("stages.[!0]*.weight", "join.linear.weight"),
    "block-first": ("stages.[!0]*.weight",),
}
