"""Channel pruning: the layers get narrower, so every engine gains."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np
from torch import nn

from leanbeat.base.errors import InputError
from leanbeat.base.progress import Progress
from leanbeat.compress.pruning import ties
from leanbeat.compress.pruning.prunable import LeftDense, layer_of, prunable
from leanbeat.compress.pruning.sensitivity import harms
from leanbeat.compress.pruning.ties import Removal, Tie
from leanbeat.compress.settings import Pruning
from leanbeat.ecg.beats import Beats
from leanbeat.train.checkpoint import Checkpoint

_UNSOUND = "the network does not run as before without some of its channels"


def _weakest(tie: Tie, ratio: float, round_to: int) -> list[int]:
    """Those to remove, leaving a multiple of `round_to`, and at least that many."""
    count = len(tie.importance)
    kept = round_to * max(1, int((1 - ratio) * count / round_to + 0.5))
    return tie.importance.argsort(stable=True)[: max(0, count - kept) if ratio else 0].tolist()


def _ratios(
    start: Checkpoint, found: list[Tie], pruning: Pruning, train: Beats | None, progress: Progress
) -> list[float]:
    if pruning.scope in ("balanced", "layer"):
        return [pruning.ratio] * len(found)
    scores = [tie.importance.numpy() / max(float(tie.importance.mean()), 1e-30) for tie in found]
    if pruning.scope == "sensitivity":
        assert train is not None
        halves = [_weakest(tie, 0.5, 1) for tie in found]
        cuts = [ties.unread(start.network, [pair]) for pair in zip(found, halves, strict=True)]
        trials = zip(scores, halves, harms(start, cuts, train, progress), strict=True)
        scores = [own * harm / max(own[half].sum(), 1e-30) for own, half, harm in trials]
    threshold = np.quantile(np.concatenate(scores), pruning.ratio)
    return [float(np.mean(own < threshold)) for own in scores]


def _usable(start: Checkpoint, pruning: Pruning) -> tuple[list[Tie], LeftDense]:
    network, shape = start.network, start.card.input.shape
    try:
        found, left = ties.find_ties(network, shape)
    except Exception as error:  # torch-pruning reports what it cannot follow in many ways
        raise InputError(
            f"torch-pruning cannot follow this network ({error!r}): use another --pattern"
        ) from error
    chosen = {layer_of(name) for name in prunable(start, pruning.groups)}
    # The classes are read by no layer, and stay.
    read = [tie for tie in found if ties.unread(network, [(tie, [0])])]
    return [tie for tie in read if tie.root in chosen], left


def _sound(network: nn.Module, shape: tuple[int, int], removal: Removal, kept: Removal) -> Removal:
    """`kept`, with all of `removal` that is sound beside it. Halving finds the rest."""
    if not removal or ties.is_sound(network, shape, [*kept, *removal]):
        return [*kept, *removal]
    if len(removal) == 1:
        return kept
    half = len(removal) // 2
    return _sound(network, shape, removal[half:], _sound(network, shape, removal[:half], kept))


def prune_channels(
    start: Checkpoint, pruning: Pruning, train: Beats | None, progress: Progress
) -> Checkpoint:
    """A narrower copy of `start`, not fine-tuned. The sensitivity scope needs `train`."""
    network, shape = start.network.eval(), start.card.input.shape
    progress("finding tied channels", 0, 1)
    found, left = _usable(start, pruning)
    progress("finding tied channels", 1, 1)
    ratios = _ratios(start, found, pruning, train, progress) if found else []
    wanted = [(t, _weakest(t, r, pruning.round_to)) for t, r in zip(found, ratios, strict=True)]
    if pruning.scope in ("balanced", "layer") and pruning.ratio:
        narrow = f"its width rounds to the same multiple of {pruning.round_to}"
        left |= {tie.root: narrow for tie, channels in wanted if not channels}
    wanted = [pair for pair in wanted if pair[1]]
    removal = _sound(network, shape, wanted, [])
    done = {tie.root for tie, _ in removal}
    left |= {tie.root: _UNSOUND for tie, _ in wanted if tie.root not in done}

    network = ties.narrowed(network, removal)
    masks = {name: network.get_parameter(name) != 0 for name in start.masks}
    return Checkpoint(network, start.card.after("prune", **asdict(pruning), left=left), masks)
