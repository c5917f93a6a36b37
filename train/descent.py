"""A recipe's optimiser, and its learning rate at each step."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import nn

from leanbeat.train.recipes import TrainingRecipe

PATIENCE = 3  # epochs with no better validation accuracy, after which "plateau" halves the rate


def optimizer(network: nn.Module, recipe: TrainingRecipe) -> torch.optim.Optimizer:
    parameters = list(network.parameters())
    groups = [
        {"params": [p for p in parameters if p.dim() > 1], "weight_decay": recipe.weight_decay},
        {"params": [p for p in parameters if p.dim() <= 1], "weight_decay": 0.0},
    ]
    if recipe.optimizer == "sgd":
        return torch.optim.SGD(groups, momentum=recipe.momentum, foreach=True)
    return torch.optim.Adam(groups, fused=True, decoupled_weight_decay=recipe.optimizer == "adamw")


def _plateaus(accuracies: Sequence[float]) -> int:
    best, waited, plateaus = -1.0, 0, 0
    for accuracy in accuracies:
        waited, best = 0 if accuracy > best else waited + 1, max(best, accuracy)
        plateaus += waited > 0 and waited % PATIENCE == 0
    return plateaus


def learning_rate(
    recipe: TrainingRecipe, step: int, steps: int, accuracies: Sequence[float]
) -> float:
    """`accuracies` are those on validation beats, after each epoch so far."""
    warm_up = max(1.0, recipe.warm_up * steps)
    if step < warm_up:
        share = min(1.0, (step + 1) / warm_up)
    elif recipe.decay == "cosine":
        share = (1 + math.cos(math.pi * (step - warm_up) / (steps - warm_up))) / 2
    elif recipe.decay == "steps":
        share = 0.1 ** sum(step >= drop * steps for drop in recipe.drops)
    else:
        share = 0.5 ** _plateaus(accuracies)
    return recipe.learning_rate * share
