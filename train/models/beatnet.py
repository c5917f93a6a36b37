"""A tiny network for a wearer it has never seen. It follows no paper.

Its window comes from the front end (ecg/front/front_wearer*.h): the beat, the wearer's normal beat,
their difference, and features of the rhythm. Convolutions sum up the first three in a few numbers,
so that the features are not outnumbered by shapes that belong to the wearers of the training set.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from leanbeat.base.errors import InputError
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.train.models import scaled

WAVES = 3
STAGES = ((16, 8, 4), (16, 4, 2), (16, 4, 2))  # channels at width 1, taps and stride


@dataclass(frozen=True)
class Settings:
    width: float = 1.0  # multiplies every channel count
    summary: int = 32  # at width 1, the numbers in which the waves are summed up
    features: int = 40  # of the window's last row: the cut "wearer" fills 40, and "wearer-2" 64


def _dense(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, outputs, bias=False), nn.BatchNorm1d(outputs), nn.ReLU())


class Network(nn.Module):
    def __init__(self, settings: Settings, shape: tuple[int, int], classes: int) -> None:
        super().__init__()
        if shape != InputRecipe.wearer().shape:
            raise InputError(
                f"beatnet takes the front end's windows, and these have shape {shape}: give --data "
                "a folder of records with no --shape, --fs or --before, or use another --model"
            )
        for name in ("summary", "features"):
            if not 1 <= (count := getattr(settings, name)) <= shape[1]:
                raise InputError(f"beatnet's {name}={count} is out of range: use 1 to {shape[1]}")
        self.features = settings.features
        channels, samples, self.stages = WAVES, shape[1], nn.Sequential()
        for full_width, taps, stride in STAGES:
            outputs = scaled(full_width, settings.width)
            conv = nn.Conv1d(channels, outputs, taps, stride, (taps - stride) // 2, bias=False)
            self.stages.append(nn.Sequential(conv, nn.BatchNorm1d(outputs), nn.ReLU()))
            channels, samples = outputs, samples // stride
        summary, first, second = (
            scaled(count, settings.width) for count in (settings.summary, 64, 32)
        )
        self.summary = _dense(channels * samples, summary)
        self.hidden = nn.Sequential(_dense(summary + self.features, first), _dense(first, second))
        self.head = nn.Linear(second, classes)

    def forward(self, x: Tensor) -> Tensor:
        shapes = self.summary(self.stages(x[:, :WAVES]).flatten(1))
        features = x[:, WAVES:, : self.features].flatten(1)
        return self.head(self.hidden(torch.cat([shapes, features], dim=1)))


GROUPS = {
    "network": ("stages.0.0.weight", "head.weight"),
    "block": ("stages.[!0]*.weight", "summary.*.weight", "hidden.*.weight"),
    "block-first": ("stages.[!0]*.weight",),
}
