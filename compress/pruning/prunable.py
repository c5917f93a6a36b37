"""Which weights a pruning takes on, and why it leaves the others dense."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from leanbeat.compress.pruning.patterns import misfit
from leanbeat.compress.settings import Pruning
from leanbeat.train.checkpoint import Checkpoint
from leanbeat.train.custom.capture import probe
from leanbeat.train.models import architecture

LeftDense = dict[str, str]  # a layer's name, and the reason

PRODUCTS = (torch.conv1d, torch.conv2d, functional.linear)
TRANSPOSED = (torch.conv_transpose1d, torch.conv_transpose2d)
ATTENTION = functional.multi_head_attention_forward
RECURRENT = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)
_TRANSPOSED = -1  # in place of its groups


class _Uses(TorchFunctionMode):
    """Notes the weights of convolutions, projections and recurrent layers, in the order of use."""

    def __init__(self) -> None:
        super().__init__()
        self.groups: dict[int, int] = {}  # a weight's id, and the groups of its convolution

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if func in PRODUCTS:
            groups = args[6] if len(args) > 6 else kwargs.get("groups", 1)
            self.groups[id(args[1] if len(args) > 1 else kwargs["weight"])] = groups
        elif func in TRANSPOSED:
            self.groups[id(args[1])] = _TRANSPOSED
        elif func is ATTENTION:
            given = (*args[3:], *kwargs.values())
            self.groups |= {id(own): 1 for own in given if isinstance(own, nn.Parameter)}
        elif func in RECURRENT:
            self.groups |= {id(weight): 0 for weight in args[2] if isinstance(weight, Tensor)}
        return func(*args, **kwargs)


def _matrices(network: nn.Module) -> dict[str, Tensor]:
    return {name: tensor for name, tensor in network.named_parameters() if tensor.dim() > 1}


def _used(checkpoint: Checkpoint) -> dict[str, int]:
    """Each weight in order of use, with its convolution's groups: 0 for a recurrent layer's."""
    with _Uses() as uses:
        probe(checkpoint.network.eval(), checkpoint.card.input.shape, 1)
    names = {id(tensor): name for name, tensor in _matrices(checkpoint.network).items()}
    return {names[key]: groups for key, groups in uses.groups.items() if key in names}


def prunable(checkpoint: Checkpoint, groups: Sequence[str]) -> tuple[str, ...]:
    """The names of the weights in these groups. A user's stem and head are its first and last."""
    if checkpoint.card.foreign:
        names = list(_used(checkpoint))
        ends = names[:1] + names[-1:]
        return tuple(n for n in names if ("network" if n in ends else "block") in groups)
    known = architecture(checkpoint.card.architecture).GROUPS
    patterns = [pattern for group in groups for pattern in known[group]]
    names = list(_matrices(checkpoint.network))
    return tuple(name for name in names if any(fnmatchcase(name, p) for p in patterns))


def layer_of(weight: str) -> str:
    layer, _, own = weight.rpartition(".")
    return layer if layer and "weight" in own else weight


def weights_to_prune(checkpoint: Checkpoint, pruning: Pruning) -> tuple[tuple[str, ...], LeftDense]:
    """The weights to prune, and the layers that the pruning's pattern cannot take."""
    names = prunable(checkpoint, pruning.groups)
    if not checkpoint.card.foreign and pruning.pattern == "unstructured":
        return names, {}
    used, matrices = _used(checkpoint), _matrices(checkpoint.network)
    reasons = {n: misfit(matrices[n], used.get(n, 1), pruning.pattern) for n in names}
    if pruning.pattern != "unstructured":
        transposed = [name for name in names if used.get(name) == _TRANSPOSED]
        reasons |= dict.fromkeys(transposed, "a transposed convolution takes no such pattern")
    if checkpoint.card.foreign:
        unknown = "it is no convolution, linear or recurrent layer"
        reasons |= {name: unknown for name in matrices if name not in used}
    left = {layer_of(name): reason for name, reason in reasons.items() if reason}
    return tuple(name for name in names if layer_of(name) not in left), left
