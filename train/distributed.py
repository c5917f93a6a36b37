"""One fit over the processes that torchrun starts. Each takes a share of every batch.

Batch norms see the whole batch and dropout draws for the whole batch, so that the result is that
of one process, but for rounding.
"""

from __future__ import annotations

import atexit
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from leanbeat.base.errors import InputError

T = TypeVar("T")

_DROPOUTS = (functional.dropout, functional.dropout1d, functional.dropout2d)


@dataclass(frozen=True)
class Distributed:
    rank: int = 0
    size: int = 1

    def rows(self, batch_size: int) -> slice:
        """This process's share of a batch."""
        if batch_size < 2 * self.size and self.size > 1:
            raise InputError(
                f"a batch of {batch_size} cannot be shared among {self.size} processes: "
                f"start at most {max(1, batch_size // 2)}"
            )
        return slice(*(batch_size * rank // self.size for rank in (self.rank, self.rank + 1)))

    def from_leader(self, value: T) -> T:
        """The first process's `value`, in every process."""
        holder = [value]
        if self.size > 1:
            distributed.broadcast_object_list(holder)
        return holder[0]

    def mean(self, value: Tensor) -> Tensor:
        return _Sum.apply(value.detach()) / self.size if self.size > 1 else value.detach()

    def parallel(self, network: nn.Module) -> nn.Module:
        """`network`, with its gradients averaged over the processes."""
        if self.size == 1 or not any(True for _ in network.parameters()):
            return network
        # They differ only along axes of length 1, where a stride means nothing.
        warnings.filterwarnings("ignore", "Grad strides do not match bucket view strides")
        return nn.parallel.DistributedDataParallel(network)

    def using_all(self, loss: Tensor, network: nn.Module) -> Tensor:
        """The processes wait for the gradient of every parameter, even one that was not used."""
        if self.size == 1:
            return loss
        return loss + 0 * torch.stack([p.sum() for p in network.parameters()]).sum()


@cache
def join() -> Distributed:
    """The processes that torchrun started, or this one alone."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return Distributed()
    if not distributed.is_initialized():
        distributed.init_process_group(
            "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
        )
        atexit.register(distributed.destroy_process_group)
    return Distributed(distributed.get_rank(), distributed.get_world_size())


class _Sum(torch.autograd.Function):
    """Over the processes."""

    @staticmethod
    def forward(context: Any, value: Tensor) -> Tensor:
        total = value.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return _Sum.forward(context, gradient)


def _normalise(
    x: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None,
    bias: Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
) -> Tensor:
    """PyTorch's own SyncBatchNorm runs only on GPUs."""
    axes, along = [0, *range(2, x.dim())], (-1,) + (1,) * (x.dim() - 2)
    x, count = x.float(), x.new_full((x.shape[1],), x.numel() / x.shape[1], dtype=torch.float32)
    total, count = _Sum.apply(torch.stack([x.sum(axes), count]))
    centred = x - (total / count).view(along)
    variance = _Sum.apply(centred.square().sum(axes)) / count
    if running_mean is not None and running_var is not None:
        with torch.no_grad():
            running_mean.lerp_(total / count, momentum)
            running_var.lerp_(variance * count / (count - 1), momentum)
    scale = (variance + eps).rsqrt() * (1 if weight is None else weight)
    return centred * scale.view(along) + (0 if bias is None else bias.view(along))


class WholeBatch(TorchFunctionMode):
    """The context in which a process runs `rows` of a batch."""

    def __init__(self, rows: slice, batch_size: int) -> None:
        super().__init__()
        self._rows, self._batch_size = rows, batch_size

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if func is functional.batch_norm and kwargs["training"]:
            return _normalise(*args, **kwargs)
        if func in _DROPOUTS and len(args[0]) == self._rows.stop - self._rows.start:
            whole = args[0].new_ones(self._batch_size, *args[0].shape[1:])
            return args[0] * func(whole, *args[1:], **kwargs)[self._rows]
        return func(*args, **kwargs)
