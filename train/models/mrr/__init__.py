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

`corrected` is not the paper's. Its trees see the hand-made features, and are boosted from the mean
logits of the sub-models that left each record out. So they learn what the networks miss in new
records, and since they read nothing that int8 rounds, they do not magnify its errors.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from leanbeat.base.errors import InputError
from leanbeat.base.progress import Progress, tracked
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.windows.strips import FEATURES
from leanbeat.train.device import fast_forward
from leanbeat.train.losses import Head
from leanbeat.train.models import check_choice
from leanbeat.train.models.mrr.channels import CHANNELS, Channel
from leanbeat.train.models.mrr.forest import Forest, grown

AUXILIARY_WEIGHT = 0.3
_BATCH = 64
# A learned feature whose spread is a smaller share of its size is kept from the trees. They would
# split on its last bits, which each engine rounds its own way. A short fit leaves many such.
LEAST_SPREAD = 0.05
FUSIONS = ("channels", "sub-models", "vote", "hand-crafted", "corrected")


@dataclass(frozen=True)
class Settings:
    width: float = 0.0625
    folds: int = 3  # the paper's is 5; with 1, each channel is one model of all the records
    channels: str = "all"  # or the name of one
    excitation: str = "linear"
    fusion: str = "channels"
    rounds: int = 60  # of boosting
    tree_depth: int = 4
    features: int = len(FEATURES)  # hand-made ones, which open a window's last row
    trust: float = 0.5  # under `corrected`, the weight of the networks' mean logits

    def __post_init__(self) -> None:
        check_choice("folds", self.folds, range(1, 11))
        check_choice("channels", self.channels, ("all", *CHANNELS))
        check_choice("excitation", self.excitation, ("linear", "conv"))
        check_choice("fusion", self.fusion, FUSIONS)
        check_choice("rounds", self.rounds, range(1, 501))
        check_choice("tree_depth", self.tree_depth, range(1, 7))
        if not 0 <= self.trust <= 2:
            raise InputError(f"trust {self.trust} is out of range: use 0 to 2")


class Network(nn.Module):
    def __init__(self, settings: Settings, shape: tuple[int, int], classes: int) -> None:
        super().__init__()
        self.settings, self.leads = settings, shape[0] - 1
        check_choice("features", settings.features, range(1, shape[1] + 1))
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
        trees = classes, settings.rounds, settings.tree_depth
        if settings.fusion == "corrected":
            self.forest = Forest(settings.features, 1, *trees)
        elif settings.fusion != "vote":
            sizes = (m.features + classes for m in self.members.values() if isinstance(m, Channel))
            self.forest = Forest(settings.features + sum(sizes), settings.folds, *trees)

    def member_shapes(self, shape: tuple[int, int]) -> dict[str, tuple[int, int]]:
        """The input of each member, by its name, for channel pruning."""
        return {f"members.{name}": (self.leads, shape[1]) for name in self.members}

    def _hand_made(self, x: Tensor) -> Tensor:
        return x[:, self.leads, : self.settings.features]

    def _votes(self, x: Tensor) -> Tensor:
        """(batch, members, classes)"""
        signals = x[:, : self.leads]
        return torch.stack([member(signals).logits for member in self.members.values()], dim=1)

    def _representation(self, x: Tensor) -> list[Tensor]:
        """The hand-made features, then those of each member."""
        signals = x[:, : self.leads]
        outputs = (member(signals) for member in self.members.values())
        learned = [torch.cat([output.features, output.logits], dim=1) for output in outputs]
        return [self._hand_made(x), *learned]

    def forward(self, x: Tensor) -> Tensor:
        if self.settings.fusion == "corrected":
            networks = self.settings.trust * self._votes(x).mean(dim=1)
            return networks + self.forest(self._hand_made(x))[:, 0]
        if self.settings.fusion == "vote":
            votes = self._votes(x)
        else:
            votes = self.forest(torch.cat(self._representation(x), dim=1))
        return votes.topk(int(votes.shape[1]) // 2 + 1, dim=1).values[:, -1]

    def fold_of(self, records: np.ndarray) -> np.ndarray:
        """By a hash, since a part of a set may have only its odd numbers."""
        hashes = [zlib.crc32(str(number).encode()) for number in records.tolist()]
        return np.array(hashes) % self.settings.folds

    def _rows(self, records: np.ndarray, fold: int) -> np.ndarray:
        """Those outside the fold; all of them, if that leaves too few to normalise."""
        rows = np.flatnonzero(self.fold_of(records) != fold)
        return rows if len(rows) > 1 else np.arange(len(records))

    def heads(self, x: Tensor, records: np.ndarray) -> Iterator[Head]:
        for member, fold in zip(self.members.values(), self.folds, strict=True):
            rows = self._rows(records, fold)
            output = member(x[rows, : self.leads])
            yield Head(output.logits, 1.0, rows)
            yield from (Head(logits, AUXILIARY_WEIGHT, rows) for logits in output.auxiliary)

    @torch.no_grad()
    def left_out_logits(self, train: Beats, progress: Progress) -> np.ndarray:
        """For each training record, the mean over the members that did not learn from it."""
        total = np.zeros((len(train), len(train.classes)), np.float32)
        device, own_folds = next(self.buffers()).device, self.fold_of(train.records)
        self.eval()
        members = list(zip(self.members.values(), self.folds, strict=True))
        for member, fold in tracked(members, "taking logits", progress):
            rows = np.flatnonzero(own_folds == fold)
            for start in range(0, len(rows), _BATCH):
                some = rows[start : start + _BATCH]
                x = torch.from_numpy(train.windows[some, : self.leads]).to(device)
                with fast_forward(device, torch.float32):
                    total[some] += member(x).logits.cpu().numpy()
        return total * self.settings.folds / len(members)

    def _grow(
        self,
        voter: int,
        features: np.ndarray,
        columns: np.ndarray,
        train: Beats,
        seed: int,
        start: np.ndarray | None = None,
    ) -> None:
        sizes = self.settings.rounds, self.settings.tree_depth
        for label, trees in enumerate(grown(features, train, *sizes, seed, start)):
            self.forest.plant(voter, label, trees, columns, features.std(axis=0))

    def _grow_on_representation(self, train: Beats, seed: int, progress: Progress) -> None:
        settings, device = self.settings, next(self.buffers()).device
        windows = torch.from_numpy(train.windows).split(_BATCH)
        with fast_forward(device, torch.float32):
            parts = [
                [part.cpu() for part in self._representation(x.to(device))]
                for x in tracked(windows, "taking features", progress)
            ]
        features = torch.cat([torch.cat(batch, dim=1) for batch in parts]).numpy()
        owners = np.repeat([-1, *self.folds], [part.shape[1] for part in parts[0]])
        flat = features.std(axis=0) < LEAST_SPREAD * np.abs(features).mean(axis=0)
        features[:, flat & (owners >= 0)] = 0
        for fold in tracked(range(settings.folds), "growing trees", progress):
            wanted = owners >= 0 if settings.fusion == "sub-models" else np.isin(owners, (-1, fold))
            rows, columns = self._rows(train.records, fold), np.flatnonzero(wanted)
            self._grow(fold, features[np.ix_(rows, columns)], columns, train[rows], seed)

    @torch.no_grad()
    def finish(self, train: Beats, seed: int, progress: Progress) -> None:
        """Grow the trees on the members as they now stand."""
        self.eval()
        if self.settings.fusion == "corrected":
            start = self.settings.trust * self.left_out_logits(train, progress)
            features = self._hand_made(torch.from_numpy(train.windows)).numpy()
            self._grow(0, features, np.arange(features.shape[1]), train, seed, start)
        elif self.settings.fusion != "vote":
            self._grow_on_representation(train, seed, progress)


GROUPS = {
    "network": ("members.*.stem.*", "members.*.head.weight"),
    "block": ("members.*.blocks.*",),
    "block-first": ("members.*.conv1.weight", "members.*.branches.?.0.weight"),
}
