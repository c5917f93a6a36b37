"""Quantisation-aware fine-tuning: the network trains with the rounding that int8 will bring."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from leanbeat.compress.pruning.prunable import ATTENTION, PRODUCTS, RECURRENT, prunable
from leanbeat.compress.quantize import RANGE_BATCH
from leanbeat.ecg.beats import Beats
from leanbeat.train.checkpoint import Checkpoint
from leanbeat.train.fit import Execution, TeacherLogits, fit
from leanbeat.train.recipes import TrainingRecipe

RATE_SHARE = 0.1  # of the fine-tuning's learning rate: the weights have only a step or so to move
_SUMS = (torch.add, Tensor.add, Tensor.__add__)


def rounded_weight(weight: Tensor) -> Tensor:
    """To symmetric int8 for each output channel. Folding a batch norm into it keeps the levels."""
    largest = weight.detach().abs().amax(dim=tuple(range(1, weight.dim())), keepdim=True)
    step = largest.clamp(min=1e-30) / 127
    return weight + ((weight / step).round() * step - weight).detach()


def rounded_activation(x: Tensor) -> Tensor:
    """To the steps of uint8, over the range that calibration would find in this batch.

    What lies outside that range is not clipped. Batch norm would learn the clipped values, and the
    float32 network, on which int8 is calibrated, would then blow up on an outlying beat.
    """
    with torch.no_grad():
        whole = len(x) - len(x) % RANGE_BATCH or len(x)
        few = x[:whole].float().nan_to_num().reshape(max(1, whole // RANGE_BATCH), -1)
        low, high = few.amin(dim=1).mean().clamp(max=0), few.amax(dim=1).mean().clamp(min=0)
        step = (high - low).clamp(min=1e-12) / 255
        error = ((x.float() / step).round() * step - x).nan_to_num(0, 0, 0)
    return x + error.to(x.dtype)


class Rounding(TorchFunctionMode):
    """Rounds the weights and inputs of convolutions and linear layers, and both sides of a sum."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if func in PRODUCTS and len(args) > 1:
            args = (rounded_activation(args[0]), rounded_weight(args[1]), *args[2:])
        elif func in _SUMS and all(isinstance(a, Tensor) and a.grad_fn for a in args):
            args = tuple(map(rounded_activation, args))
        elif func is ATTENTION:
            is_matrix = (isinstance(a, nn.Parameter) and a.dim() == 2 for a in args)
            args = tuple(
                rounded_weight(a) if m else a for a, m in zip(args, is_matrix, strict=True)
            )
        elif func in RECURRENT:
            weights = [rounded_weight(w) if w.dim() > 1 else w for w in args[2]]
            args = (*args[:2], weights, *args[3:])
        return func(*args, **kwargs or {})


def fit_rounded(
    start: Checkpoint,
    train: Beats,
    validation: Beats,
    recipe: TrainingRecipe,
    run: Execution,
    teacher_logits: TeacherLogits | None = None,
) -> Checkpoint:
    """A fine-tuned copy whose weights lie on int8's levels. `recipe` is that of its fine-tuning."""
    recipe = replace(recipe, learning_rate=RATE_SHARE * recipe.learning_rate, weight_decay=0)
    start = replace(start, card=start.card.after("round"))
    result = fit(
        start, train, validation, recipe, run, teacher_logits=teacher_logits, around=Rounding
    )
    for name in prunable(result, ("network", "block")):
        weight = result.network.get_parameter(name)
        weight.data = rounded_weight(weight).detach()
    return result
