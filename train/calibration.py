"""Making a classifier's probabilities true to how often it is right."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax
from torch import nn

from leanbeat.train.checkpoint import Checkpoint

_BINS = 15


def calibrated(checkpoint: Checkpoint, temperature: float) -> Checkpoint:
    """Its logits are divided by `temperature`, within its `head`, so that every engine has that."""
    network = copy.deepcopy(checkpoint.network)
    head = network.get_submodule("head")
    assert isinstance(head, nn.Linear)
    with torch.no_grad():
        head.weight.div_(temperature)
        head.bias.div_(temperature)
    return replace(checkpoint, network=network)


def best_temperature(logits: np.ndarray, labels: np.ndarray) -> float:
    """The likeliest. The logits must be of people whom the network has not learnt from."""

    def loss(temperature: float) -> float:
        chances = log_softmax(logits / temperature, axis=1)
        return float(-chances[np.arange(len(labels)), labels].mean())

    return float(minimize_scalar(loss, bounds=(0.1, 10), method="bounded").x)


def calibration_error(logits: np.ndarray, labels: np.ndarray) -> float:
    """How far confidence is from accuracy, as the mean over beats in bins of confidence."""
    confidences = softmax(logits, axis=1).max(axis=1)
    bins = np.minimum(confidences * _BINS, _BINS - 1).astype(int)
    excess = np.bincount(bins, confidences - (logits.argmax(axis=1) == labels))
    return float(np.abs(excess).sum() / len(labels))
