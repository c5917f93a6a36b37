"""The losses of the five papers, and that of learning from a teacher."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.train.recipes import TrainingRecipe

TEMPERATURE = 2.0  # softens a teacher's logits
FOCUS = 2.0  # the focal loss's exponent: Lin et al.'s, since the PDC-BiLSTM paper gives none


class Head(NamedTuple):
    """Logits that count towards the loss."""

    logits: Tensor
    weight: float
    rows: np.ndarray | slice  # of the batch


def class_weights(train: Beats, recipe: TrainingRecipe) -> Tensor:
    counts = torch.tensor(list(train.counts().values()), dtype=torch.float32)
    if train.multi_label:  # the MRR paper's, which has no value for a label seen once or never
        return 1 / counts.clamp(min=2).log()
    return counts.clamp(min=1) ** -recipe.class_weight_power


def as_logits(outputs: Tensor, card: Card) -> Tensor:
    return outputs.float().clamp(min=1e-20).log() if card.gives_probabilities else outputs.float()


def loss(kind: str, logits: Tensor, targets: Tensor, weights: Tensor, multi_label: bool) -> Tensor:
    """For each window. `targets` are labels, or a teacher's logits."""
    taught = targets.is_floating_point()
    if multi_label:
        wanted = targets.sigmoid() if taught else targets.float()
        each = functional.binary_cross_entropy_with_logits(
            logits, wanted, weights, reduction="none"
        )
        return each.sum(dim=1)
    if taught:
        softened = (targets / TEMPERATURE).softmax(dim=1)
        each = functional.cross_entropy(logits / TEMPERATURE, softened, reduction="none")
        return each * TEMPERATURE**2
    if kind == "squared":
        each = (logits.sigmoid() - functional.one_hot(targets, len(weights))).square().sum(1) / 2
    else:
        each = functional.cross_entropy(logits, targets, reduction="none")
    return each * (1 - (-each).exp()) ** FOCUS if kind == "focal" else each


@dataclass(frozen=True)
class Objective:
    """What a fit minimises."""

    kind: str
    class_weights: Tensor
    label_share: float  # of the loss; the rest is the distance from a teacher

    def __call__(self, logits: Tensor, labels: Tensor, taught: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted sum over the windows, and the sum of their weights."""
        several = labels.dim() == 2
        parts = ((self.label_share, labels), (1 - self.label_share, taught))
        each = torch.stack(
            [
                share * loss(self.kind, logits, targets, self.class_weights, several)
                for share, targets in parts
                if share
            ]
        ).sum(dim=0)
        even = several or not self.label_share
        weights = torch.ones_like(each) if even else self.class_weights[labels]
        return (each * weights).sum(), weights.sum()
