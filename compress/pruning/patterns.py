"""The shapes that zeros take. A pattern's unit is the set of weights that go or stay together."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

BLOCK = 16  # output channels, at one input channel and tap: one vector of the native kernel


def misfit(weight: Tensor, groups: int, pattern: str) -> str | None:
    """Why the pattern cannot take this weight. `groups` is 0 for a recurrent layer."""
    if pattern == "2:4" and weight.shape[1] % 4:
        return "2:4 needs its inputs in fours"
    if pattern == "block" and groups != 1:
        return "the block kernel runs no grouped or recurrent layer"
    if pattern == "block" and len(weight) < BLOCK // 2:
        return f"its outputs do not fill half a block of {BLOCK}"
    return None


def magnitudes(weight: Tensor, pattern: str) -> Tensor:
    """Of each unit: the root of its mean square."""
    if pattern != "block":
        return weight.detach().abs()
    squares = weight.detach().square().flatten(1).T
    return functional.avg_pool1d(squares, BLOCK, ceil_mode=True).T.sqrt()


def spread(kept: Tensor, weight: Tensor, pattern: str) -> Tensor:
    """For each weight, what its unit has."""
    if pattern != "block":
        return kept
    return kept.repeat_interleave(BLOCK, dim=0)[: len(weight)].reshape(weight.shape)


def gathered(kept: Tensor, pattern: str) -> Tensor:
    """For each unit, what its first weight has."""
    return kept[::BLOCK].flatten(1) if pattern == "block" else kept


def two_of_four(weight: Tensor) -> Tensor:
    """The larger two of every four neighbouring input channels, as sparse tensor cores want."""
    fours = weight.detach().abs().unflatten(1, (-1, 4))
    larger = fours.topk(2, dim=2).indices
    return torch.zeros_like(fours, dtype=torch.bool).scatter_(2, larger, True).flatten(1, 2)
