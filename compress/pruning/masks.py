"""Which weights magnitude pruning keeps."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from leanbeat.compress.pruning import patterns
from leanbeat.compress.settings import Pruning
from leanbeat.train.checkpoint import Masks

# Under the balanced scope a layer keeps at least this many weights; fewer when so few are kept
# that it would be more than this share of what the average layer keeps.
FLOOR_WEIGHTS, FLOOR_SHARE = 384, 0.15


def _keep_largest(layers: Sequence[Tensor], ratio: float) -> list[Tensor]:
    """Masks that drop exactly round(ratio * n) of the n magnitudes, ranked together."""
    sizes = [layer.numel() for layer in layers]
    magnitudes = torch.cat([layer.flatten() for layer in layers]).cpu().numpy()
    dropped = round(ratio * len(magnitudes))
    keep = np.ones(len(magnitudes), bool)
    if dropped:
        threshold = np.partition(magnitudes, dropped - 1)[dropped - 1]
        keep = magnitudes >= threshold
        ties = np.flatnonzero(magnitudes == threshold)
        keep[ties[: dropped - (len(keep) - np.count_nonzero(keep))]] = False
    parts = torch.from_numpy(keep).split(sizes)
    return [part.view_as(w).to(w.device, copy=True) for part, w in zip(parts, layers, strict=True)]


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
    network: nn.Module,
    names: Sequence[str],
    pruning: Pruning,
    earlier: Masks,
    gains: Sequence[float] = (),
) -> Masks:
    """`earlier`, with the smallest of the named weights dropped too.

    Under the sensitivity scope, a layer's magnitudes count so many times as its gain says.
    """
    ratio, scope, pattern = pruning.ratio, pruning.scope, pruning.pattern
    weights = [network.get_parameter(name) for name in names]
    units = [patterns.magnitudes(weight, pattern) for weight in weights]
    if pattern == "2:4":
        kept = [patterns.two_of_four(weight) for weight in weights]
    elif scope in ("global", "sensitivity"):
        if gains:
            units = [gain * own for own, gain in zip(units, gains, strict=True)]
        if gains or pattern == "block":
            units = [_sparing(own, ratio) for own in units]
        # A narrow layer's blocks are short, so it is the weights that are ranked and counted.
        each = [patterns.spread(own, w, pattern) for own, w in zip(units, weights, strict=True)]
        kept = [patterns.gathered(own, pattern) for own in _keep_largest(each, ratio)]
    else:
        sizes = [weight.numel() for weight in weights]
        ratios = balanced_ratios(sizes, ratio) if scope == "balanced" else [ratio] * len(sizes)
        kept = [_keep_largest([own], r)[0] for own, r in zip(units, ratios, strict=True)]
    new = {n: patterns.spread(k, w, pattern) for n, k, w in zip(names, kept, weights, strict=True)}
    return earlier | {n: mask & earlier[n] if n in earlier else mask for n, mask in new.items()}


def _sparing(magnitudes: Tensor, ratio: float) -> Tensor:
    """With its largest put out of reach, so that no layer is emptied."""
    count = math.ceil(FLOOR_SHARE * (1 - ratio) * magnitudes.numel())
    flat = magnitudes.flatten()
    return flat.index_fill(0, flat.topk(count).indices, math.inf).view_as(magnitudes)
