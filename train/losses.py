"""The loss of each kind of output: from its labels, from a teacher, or the user's own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from leanbeat.base.errors import InputError
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.outputs import Classes, Labels, Part, Values, split_outputs
from leanbeat.train.recipes import TrainingRecipe

OwnFunction = Callable[[Any, Any], Any]  # of a network's outputs and the labels, as tensors

TEMPERATURE = 2.0  # softens a teacher's logits
FOCUS = 2.0  # the focal loss's exponent: Lin et al.'s, since the PDC-BiLSTM paper gives none


class Head(NamedTuple):
    """Logits that count towards the loss."""

    logits: Tensor
    weight: float
    rows: np.ndarray | slice  # of the batch


def _weights(part: Part, labels: np.ndarray, recipe: TrainingRecipe) -> Tensor:
    """Of each class or label; for values, what brings their variance to one."""
    if isinstance(part, Values):
        return torch.tensor(1 / (float(labels.var(axis=0).mean()) or 1.0))
    if isinstance(part, Labels):  # the MRR paper's, which has no value for a label seen once
        counts = torch.from_numpy(labels.reshape(-1, part.width).sum(axis=0)).float()
        return 1 / counts.clamp(min=2).log()
    counts = torch.from_numpy(np.bincount(labels.ravel(), minlength=len(part.names))).float()
    return counts.clamp(min=1) ** -recipe.class_weight_power


def _part_logits(rows: Tensor, part: Part) -> Tensor:
    if not part.probabilities:
        return rows
    if isinstance(part, Classes) and part.width > 1:
        return rows.clamp(min=1e-20).log()
    return rows.clamp(min=1e-20).log() - (1 - rows).clamp(min=1e-7).log()


def as_logits(outputs: Tensor, card: Card) -> Tensor:
    """A network's rows, with any softmax or sigmoid at its end undone."""
    output = card.output
    pairs = zip(output.rows_by_part(outputs.float()), output.parts, strict=True)
    return torch.cat([_part_logits(rows, part) for rows, part in pairs], dim=1)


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


def _by_step(rows: Tensor, part: Part) -> Tensor:
    """A single logit becomes two, of which the first is zero."""
    steps = part.by_step(rows)
    if isinstance(part, Classes) and part.width == 1:
        return functional.pad(steps, (1, 0))
    return steps


def _losses(kind: str, part: Part, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """For each window, or each step of one. `targets` are labels, or a teacher's logits."""
    if isinstance(part, Values):
        return weights * (logits - targets).square().mean(dim=1)
    several = isinstance(part, Labels)
    if targets.is_floating_point():
        targets = _by_step(targets, part)
    else:
        targets = targets.reshape(-1, part.width) if several else targets.flatten()
    return loss(kind, _by_step(logits, part), targets, weights, several)


def in_own_shape(arrays: Sequence[np.ndarray], device: torch.device) -> Any:
    """The user's labels as tensors: a tuple, if the network has several outputs."""
    own = (a.astype(np.float32) if a.dtype.kind == "f" else a for a in arrays)
    tensors = tuple(torch.from_numpy(array).to(device) for array in own)
    return tensors[0] if len(tensors) == 1 else tensors


def own_targets(beats: Beats) -> Sequence[np.ndarray]:
    """As the user gave them; but names, which no tensor holds, become numbers."""
    labels = beats.output.labels_by_part(beats.labels)
    pairs = zip(beats.targets or labels, labels, strict=True)
    return [given if given.dtype.kind in "biuf" else own for given, own in pairs]


def call_own(function: OwnFunction, what: str, outputs: Any, targets: Any) -> Tensor:
    """The user's loss or metric, as one number."""
    try:
        return torch.as_tensor(function(outputs, targets)).float().mean()
    except Exception as error:  # the user's code may raise anything
        raise InputError(
            f"your {what} failed ({type(error).__name__}: {error}): it is called as "
            f"{what}(outputs, y), with tensors, and must give a number"
        ) from error


def own_metric(metric: OwnFunction, beats: Beats, rows: np.ndarray) -> float:
    outputs = split_outputs(torch.from_numpy(rows), beats.output.shapes)
    targets = in_own_shape(own_targets(beats), torch.device("cpu"))
    return float(call_own(metric, "metric", outputs, targets))


class Objective:
    """What a fit minimises over `train`: the loss of each kind of output, or else the user's."""

    def __init__(
        self,
        card: Card,
        train: Beats,
        recipe: TrainingRecipe,
        taught: np.ndarray | None = None,
        label_share: float = 1.0,
        own_loss: OwnFunction | None = None,
    ) -> None:
        """`taught` are a teacher's logits, which get what `label_share` leaves of the loss."""
        self._card, self._kind, self._own_loss = card, recipe.loss, own_loss
        self._output, self._taught, self._share = card.output, taught, label_share
        self._labels = self._output.labels_by_part(train.labels)
        self._targets = own_targets(train) if own_loss else ()
        pairs = zip(self._output.parts, self._labels, strict=True)
        self._weights = [_weights(part, labels, recipe) for part, labels in pairs]

    def __call__(self, rows: Tensor, chosen: np.ndarray) -> list[tuple[Tensor, Tensor]]:
        """For those windows of `train`: terms of a weighted sum, and of the sum of its weights."""
        terms, label_share = [], self._share
        if self._own_loss and label_share:
            outputs = split_outputs(rows.float(), self._output.shapes)
            targets = in_own_shape([own[chosen] for own in self._targets], rows.device)
            own = call_own(self._own_loss, "loss", outputs, targets)
            terms, label_share = [(label_share * own, torch.ones_like(own))], 0.0
        logits = self._output.rows_by_part(as_logits(rows, self._card))
        for index, part in enumerate(self._output.parts):
            weights = self._weights[index].to(rows.device)
            labels = torch.from_numpy(self._labels[index][chosen]).to(rows.device)
            wanted = [(label_share, labels)]
            if self._taught is not None:
                taught = self._output.rows_by_part(self._taught[chosen])[index]
                wanted.append((1 - self._share, torch.from_numpy(taught).to(rows.device)))
            found = [
                share * _losses(self._kind, part, logits[index], targets, weights)
                for share, targets in wanted
                if share
            ]
            if found:
                each = torch.stack(found).sum(dim=0)
                by_class = isinstance(part, Classes) and label_share
                counts = weights[labels.flatten()] if by_class else torch.ones_like(each)
                terms.append(((each * counts).sum(), counts.sum()))
        return terms
