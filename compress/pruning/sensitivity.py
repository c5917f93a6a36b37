"""How much the outputs suffer when one part of a network is pruned and the rest is not."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from leanbeat.base.progress import Progress, tracked
from leanbeat.ecg.beats import Beats
from leanbeat.train.checkpoint import Checkpoint
from leanbeat.train.fit import predict
from leanbeat.train.losses import as_logits

SCAN_BEATS = 192

Cut = Mapping[str, Tensor]  # weights by name, each with True where it is kept


def harms(
    checkpoint: Checkpoint, cuts: Sequence[Cut], train: Beats, progress: Progress
) -> list[float]:
    """The mean squared change of the logits under each cut alone, on training beats."""
    network, windows = copy.deepcopy(checkpoint.network), train.balanced(SCAN_BEATS).windows

    def logits() -> np.ndarray:
        return as_logits(torch.from_numpy(predict(network, windows)), checkpoint.card).numpy()

    reference, found = logits(), []
    for cut in tracked(cuts, "scanning layers", progress):
        weights = {name: network.get_parameter(name) for name in cut}
        whole = {name: weight.data for name, weight in weights.items()}
        for name, weight in weights.items():
            weight.data = whole[name] * cut[name]
        found.append(float(np.mean((logits() - reference) ** 2)))
        for name, weight in weights.items():
            weight.data = whole[name]
    # A part that the outputs ignore, on these few beats, must still have a rank within itself.
    floor = 1e-6 * max(found, default=0) or 1.0
    return [max(harm, floor) for harm in found]
