"""Hand-made features beside what a network has learnt. They ride in a window's last row."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from leanbeat.train.models import check_choice

JOINED = 64  # the usual size of the hidden layer
_MOST_SPREADS = 4.0  # a feature is clipped so far from its mean, which suits int8 too


class JoinFeatures(nn.Module):
    """One hidden layer over a network's summary of the signals, and the first `count` features."""

    def __init__(self, summary: int, count: int, samples: int, outputs: int) -> None:
        super().__init__()
        check_choice("features", count, range(1, samples + 1))
        self.count, self.standardise = count, nn.BatchNorm1d(count, affine=False)
        self.linear = nn.Linear(summary + count, outputs, bias=False)
        self.norm, self.dropout = nn.BatchNorm1d(outputs), nn.Dropout(0.2)

    def forward(self, summary: Tensor, windows: Tensor) -> Tensor:
        features = self.standardise(windows[:, -1, : self.count])
        both = torch.cat([summary, features.clamp(-_MOST_SPREADS, _MOST_SPREADS)], dim=1)
        return self.norm(self.linear(self.dropout(both))).relu()
