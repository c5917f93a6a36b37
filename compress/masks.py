"""Which weights magnitude pruning looks at, and which of them it keeps."""

from __future__ import annotations

from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np
import torch
from torch import Tensor, nn

from train.checkpoint import Checkpoint, Masks
from train.models import architecture


def prunable(checkpoint: Checkpoint, groups: Sequence[str]) -> tuple[str, ...]:
    """The names of the weights in these of the architecture's groups."""
    known = architecture(checkpoint.card.architecture).GROUPS
    patterns = [pattern for group in groups for pattern in known[group]]
    names = (name for name, _ in checkpoint.network.named_parameters())
    return tuple(name for name in names if any(fnmatchcase(name, p) for p in patterns))


def _keep_largest(weights: Sequence[Tensor], ratio: float) -> list[Tensor]:
    """Masks that drop exactly round(ratio * n) of the n weights, ranked together."""
    sizes = [weight.numel() for weight in weights]
    magnitudes = torch.cat([weight.detach().flatten() for weight in weights]).abs_().cpu().numpy()
    dropped = round(ratio * len(magnitudes))
    keep = np.ones(len(magnitudes), bool)
    if dropped:
        threshold = np.partition(magnitudes, dropped - 1)[dropped - 1]
        keep = magnitudes >= threshold
        ties = np.flatnonzero(magnitudes == threshold)
        keep[ties[: dropped - (len(keep) - np.count_nonzero(keep))]] = False
    parts = torch.from_numpy(keep).split(sizes)
    return [part.view_as(w).to(w.device, copy=True) for part, w in zip(parts, weights, strict=True)]


def magnitude_masks(
    network: nn.Module, names: Sequence[str], ratio: float, scope: str, earlier: Masks
) -> Masks:
    """`earlier`, with the smallest share `ratio` of each weight, or of them all, dropped too."""
    masks = dict(earlier)
    for group in [names] if scope == "global" else [[name] for name in names]:
        kept = _keep_largest([network.get_parameter(name) for name in group], ratio)
        for name, mask in zip(group, kept, strict=True):
            masks[name] = mask & earlier[name] if name in earlier else mask
    return masks
