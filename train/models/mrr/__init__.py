"""The multi-resolution representation with LightGBM: Sensors 20:1579 (2020).

Each channel model is trained once for each fold of the training records, without that fold. Their
features, with the strip's hand-made ones, feed one set of boosted trees a fold, and those vote.
The paper's layer sizes are in a supplement that its text does not repeat, so these are choices:

- The ResNet has 34 layers and 15-tap kernels. That gives exactly the 157,184 and 2,357,760
  parameters that Table 4 adds for its two kinds of squeeze-and-excitation, though 35.3 million in
  all against its 37.9. GoogLeNet has its original channel counts, with 7 and 15 taps.
- SE-Inception is that GoogLeNet with a gate on each module, and no auxiliary heads.
- A channel's features are both what enters and what leaves its last layer.
- The sub-models are fitted side by side, on the sum of their losses, and keep their last weights.
- A vote is the median of the voters' logits, which is above zero just when most say yes.
- The two sample entropies are those of order 1 and 2.

| `fusion`       | each voter                                                                  |
| `channels`     | has trees over its own fold's sub-model of every channel: the paper's system |
| `sub-models`   | has trees over all folds' sub-models: scheme 2                              |
| `vote`         | is a sub-model itself: scheme 1                                             |
| `hand-crafted` | has trees over the hand-made features alone                                 |
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from leanbeat.base.progress import Progress, tracked
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.windows.strips import FEATURES
from leanbeat.train.device import fast_forward
from leanbeat.train.losses import Head
from leanbeat.train.models import check_choice
from leanbeat.train.models.mrr.channels import CHANNELS, Channel
from leanbeat.train.models.mrr.forest import Forest, boost, dumped

AUXILIARY_WEIGHT = 0.3
# A learned feature whose spread is a smaller share of its size is kept from the trees. They would
# split on its last bits, which each engine rounds its own way. A short fit leaves many such.
LEAST_SPREAD = 0.05
FUSIONS = ("channels", "sub-models", "vote", "hand-crafted")


@dataclass(frozen=True)
class Settings:
    width: float = 0.0625
    folds: int = 3  # the paper's is 5; with 1, each channel is one model of all the records
    channels: str = "all"  # or the name of one
    excitation: str = "linear"
    fusion: str = "channels"
    rounds: int = 60  # of boosting
    tree_depth: int = 4

    def __post_init__(self) -> None:
        check_choice("folds", self.folds, range(1, 11))
        check_choice("channels", self.channels, ("all", *CHANNELS))
        check_choice("excitation", self.excitation, ("linear", "conv"))
        check_choice("fusion", self.fusion, FUSIONS)
        check_choice("rounds", self.rounds, range(1, 501))
        check_choice("tree_depth", self.tree_depth, range(1, 7))


class Network(nn.Module):
    def __init__(self, settings: Settings, shape: tuple[int, int], classes: int) -> None:
        super().__init__()
        self.settings, self.leads = settings, shape[0] - 1
        kinds = CHANNELS if settings.channels == "all" else (settings.channels,)
        members = [
            (f"{kind}-{fold}", fold, kind)
            for kind in (() if settings.fusion == "hand-crafted" else kinds)
            for fold in range(settings.folds)
        ]
        self.folds = [fold for _, fold, _ in members]
        self.members = nn.ModuleDict(
            {
                name: Channel(kind, settings.width, settings.excitation, self.leads, classes)
                for name, _, kind in members
            }
        )
        if settings.fusion != "vote":
            sizes = (m.features + classes for m in self.members.values() if isinstance(m, Channel))
            inputs = len(FEATURES) + sum(sizes)
            self.forest = Forest(
                inputs, settings.folds, classes, settings.rounds, settings.tree_depth
            )

    def _representation(self, x: Tensor) -> list[Tensor]:
        """The hand-made features, then those of each member."""
        signals = x[:, : self.leads]
        outputs = (member(signals) for member in self.members.values())
        learned = [torch.cat([output.features, output.logits], dim=1) for output in outputs]
        return [x[:, self.leads, : len(FEATURES)], *learned]

    def forward(self, x: Tensor) -> Tensor:
        if self.settings.fusion == "vote":
            signals = x[:, : self.leads]
            votes = torch.stack([member(signals).logits for member in self.members.values()], dim=1)
        else:
            votes = self.forest(torch.cat(self._representation(x), dim=1))
        return votes.topk(int(votes.shape[1]) // 2 + 1, dim=1).values[:, -1]

    def _rows(self, records: np.ndarray, fold: int) -> np.ndarray:
        """Those outside the fold; all of them, if that leaves too few to normalise."""
        rows = np.flatnonzero(records % self.settings.folds != fold)
        return rows if len(rows) > 1 else np.arange(len(records))

    def heads(self, x: Tensor, records: np.ndarray) -> Iterator[Head]:
        for member, fold in zip(self.members.values(), self.folds, strict=True):
            rows = self._rows(records, fold)
            output = member(x[rows, : self.leads])
            yield Head(output.logits, 1.0, rows)
            yield from (Head(logits, AUXILIARY_WEIGHT, rows) for logits in output.auxiliary)

    @torch.no_grad()
    def finish(self, train: Beats, seed: int, progress: Progress) -> None:
        """Grow the trees on the members as they now stand."""
        settings, device = self.settings, next(self.buffers()).device
        if settings.fusion == "vote":
            return
        batches = tracked(torch.from_numpy(train.windows).split(256), "taking features", progress)
        self.eval()
        with fast_forward(device, torch.float32):
            parts = [[part.cpu() for part in self._representation(x.to(device))] for x in batches]
        features = torch.cat([torch.cat(batch, dim=1) for batch in parts]).numpy()
        owners = np.repeat([-1, *self.folds], [part.shape[1] for part in parts[0]])
        flat = features.std(axis=0) < LEAST_SPREAD * np.abs(features).mean(axis=0)
        features[:, flat & (owners >= 0)] = 0
        self.forest.cpu()
        for fold in tracked(range(settings.folds), "growing trees", progress):
            wanted = owners >= 0 if settings.fusion == "sub-models" else np.isin(owners, (-1, fold))
            rows, columns = self._rows(train.records, fold), np.flatnonzero(wanted)
            own = features[np.ix_(rows, columns)]
            boosters = boost(own, train.labels[rows], settings.rounds, settings.tree_depth, seed)
            for label, booster in enumerate(boosters):
                self.forest.plant(fold, label, dumped(booster), columns, own.std(axis=0))
        self.forest.to(device)


GROUPS = {
    "network": ("members.*.stem.*", "members.*.head.weight"),
    "block": ("members.*.blocks.*",),
    "block-first": ("members.*.conv1.weight", "members.*.branches.?.0.weight"),
}
