"""The losses of the five papers, and that of learning from a teacher."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ecg.beats import Beats
from train.recipes import Recipe

TEMPERATURE = 2.0  # softens a teacher's logits
FOCUS = 2.0  # the focal loss's exponent: Lin et al.'s, since the PDC-BiLSTM paper gives none


class Head(NamedTuple):
    """Logits that count towards the loss."""

    logits: Tensor
    weight: float
    rows: np.ndarray | slice  # of the batch


def class_weights(train: Beats, recipe: Recipe) -> Tensor:
    counts = torch.tensor(list(train.counts().values()), dtype=torch.float32)
    if train.multi_label:  # the MRR paper's, which has no value for a label seen once or never
        return 1 / counts.clamp(min=2).log()
    return counts.clamp(min=1) ** -recipe.class_weight_power


def loss(kind: str, logits: Tensor, targets: Tensor, weights: Tensor, multi_label: bool) -> Tensor:
    """`targets` are labels, or a teacher's logits."""
    taught = targets.is_floating_point()
    if multi_label:
        wanted = targets.sigmoid() if taught else targets.float()
        each = functional.binary_cross_entropy_with_logits(
            logits, wanted, weights, reduction="none"
        )
        return each.sum(dim=1).mean()
    if taught:
        softened = (targets / TEMPERATURE).softmax(dim=1)
        return functional.cross_entropy(logits / TEMPERATURE, softened) * TEMPERATURE**2
    if kind == "squared":
        each = (logits.sigmoid() - functional.one_hot(targets, len(weights))).square().sum(1) / 2
    else:
        each = functional.cross_entropy(logits, targets, reduction="none")
    if kind == "focal":
        each = each * (1 - (-each).exp()) ** FOCUS
    return (each * weights[targets]).sum() / weights[targets].sum()
