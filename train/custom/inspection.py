"""Finding out, by running it, what a user's network takes and gives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from leanbeat.base.errors import InputError
from leanbeat.ecg.datasets.targets import Seen
from leanbeat.ecg.outputs import Shape
from leanbeat.train.checkpoint import Masks
from leanbeat.train.custom.adapt import members

_BATCH = 3
_MOVES = ("View", "Reshape", "Squeeze", "Unsqueeze", "Permute", "Transpose", "Clone", "Select")
_LEAST_ZEROS = 0.05  # of a layer's weights, for them to have been pruned


def _run(network: nn.Module, shapes: Sequence[Shape], batch: int) -> list[Any]:
    noise = torch.Generator().manual_seed(0)
    inputs = [torch.randn(batch, *shape, generator=noise) for shape in shapes]
    with torch.enable_grad():  # which records the last operation
        return members(network(*inputs))


def _reason(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"


def input_shapes(
    network: nn.Module, layouts: Sequence[tuple[Shape, ...]], name: str, fix: str
) -> tuple[Shape, ...]:
    """The first of `layouts` that it runs on."""
    errors = []
    for shapes in layouts:
        try:
            _run(network, shapes, _BATCH)
        except Exception as error:  # the user's code may raise anything
            errors.append(error)
        else:
            return shapes
    given = " and ".join(f"({', '.join(['batch', *map(str, shape)])})" for shape in layouts[0])
    raise InputError(
        f"{name} does not take windows of shape {given} ({_reason(errors[0])}): {fix}"
    ) from errors[0]


def _ends_in_sigmoid(output: Tensor) -> bool:
    step = output.grad_fn
    while step is not None and any(move in step.name() for move in _MOVES):
        step = step.next_functions[0][0]
    return step is not None and step.name().startswith("Sigmoid")


def outputs_seen(network: nn.Module, shapes: Sequence[Shape], name: str) -> list[Seen]:
    outputs = _run(network, shapes, _BATCH)
    for own in outputs or [None]:
        is_tensor = isinstance(own, Tensor)
        if not is_tensor or own.shape[:1] != (_BATCH,) or not own.is_floating_point():
            given = f"{own.dtype} {tuple(own.shape)}" if is_tensor else f"a {type(own).__name__}"
            raise InputError(
                f"{name} gives {given} for {_BATCH} windows: make it return float tensors whose "
                "first axis is the batch"
            )
    if not all(tensor.isfinite().all() for tensor in (*outputs, *network.state_dict().values())):
        raise InputError(f"{name} has NaN or infinity in its weights or outputs: train it again")
    return [Seen.of(own.detach().numpy(), _ends_in_sigmoid(own)) for own in outputs]


def check_batch_of_one(network: nn.Module, shapes: Sequence[Shape], name: str) -> None:
    try:
        _run(network, shapes, 1)
    except Exception as error:  # as above
        raise InputError(
            f"{name} fails on a batch of one window ({_reason(error)}): if it calls squeeze(), "
            "name the axis, as in squeeze(-1), so that the batch axis stays"
        ) from error


def masks_of(network: nn.Module) -> Masks:
    """Of the weights that were pruned before, by whatever tool, so that fitting keeps them zero."""
    matrices = ((name, own) for name, own in network.named_parameters() if own.dim() > 1)
    kept = {name: weight.detach() != 0 for name, weight in matrices}
    return {name: own for name, own in kept.items() if 0 < own.float().mean() <= 1 - _LEAST_ZEROS}
