"""Which weights magnitude pruning looks at, and which of them it keeps."""

from __future__ import annotations

from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np
import torch
from torch import Tensor, nn

from train.checkpoint import Checkpoint, Masks
from train.models import architecture

# Under the balanced scope a layer keeps at least this many weights; fewer when so few are kept
# that it would be more than this share of what the average layer keeps.
FLOOR_WEIGHTS, FLOOR_SHARE = 384, 0.15


def prunable(checkpoint: Checkpoint, groups: Sequence[str]) -> tuple[str, ...]:
    """The names of the weights in these of the architecture's groups."""
    known = architecture(checkpoint.card.architecture).GROUPS
    patterns = [pattern for group in groups for pattern in known[group]]
    names = (name for name, tensor in checkpoint.network.named_parameters() if tensor.dim() > 1)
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


def balanced_ratios(sizes: Sequence[int], ratio: float) -> list[float]:
    """A ratio for each layer, `ratio` in all: the small layers are spared, the rest cut alike.

    At 0.9 a stem of 136 weights would keep 14, which costs much accuracy and saves next to nothing.
    """
    counts = np.array(sizes, np.float64)
    kept = (1 - ratio) * counts.sum()
    floors = np.minimum(counts, min(FLOOR_WEIGHTS, FLOOR_SHARE * kept / len(counts)))
    spared = np.zeros(len(counts), bool)
    while True:
        density = (kept - floors[spared].sum()) / counts[~spared].sum()
        below = ~spared & (density * counts < floors)
        if not below.any():
            return (1 - np.where(spared, floors / counts, density)).tolist()
        spared |= below


def magnitude_masks(
    network: nn.Module, names: Sequence[str], ratio: float, scope: str, earlier: Masks
) -> Masks:
    """`earlier`, with the smallest share `ratio` of the named weights dropped too."""
    weights = [network.get_parameter(name) for name in names]
    if scope == "global":
        kept = _keep_largest(weights, ratio)
    else:
        sizes = [weight.numel() for weight in weights]
        ratios = balanced_ratios(sizes, ratio) if scope == "balanced" else [ratio] * len(sizes)
        kept = [_keep_largest([w], r)[0] for w, r in zip(weights, ratios, strict=True)]
    new = dict(zip(names, kept, strict=True))
    return earlier | {n: mask & earlier[n] if n in earlier else mask for n, mask in new.items()}
