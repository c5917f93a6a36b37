"""Letting a user's network take one array of windows, and give one of rows, as all others do.

Hooks do this, and not a wrapping module, so that its layers keep the names that the user knows.
"""

from __future__ import annotations

import copy
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from leanbeat.ecg.outputs import Shape
from leanbeat.ecg.windows.inputs import is_window


def members(output: Any) -> list[Any]:
    """What a `forward` returned, in order, out of any tuples, lists and dicts."""
    if isinstance(output, Mapping):
        output = list(output.values())
    if isinstance(output, tuple | list):
        return [member for own in output for member in members(own)]
    return [] if output is None else [output]


def inputs_of(windows: Tensor, shapes: Sequence[Shape]) -> tuple[Tensor, ...]:
    if is_window(shapes):
        return (windows,)
    parts = windows[:, 0].split([math.prod(shape) for shape in shapes], dim=1)
    pairs = zip(parts, shapes, strict=True)
    return tuple(part.reshape(len(windows), *shape).contiguous() for part, shape in pairs)


@dataclass(frozen=True)
class _Split:
    shapes: tuple[Shape, ...]

    def __call__(self, network: nn.Module, arguments: tuple[Tensor]) -> tuple[Tensor, ...]:
        return inputs_of(arguments[0], self.shapes)


def _join(network: nn.Module, inputs: tuple[Tensor, ...], output: Any) -> Tensor:
    count, own = len(inputs[0]), members(output)
    rows = [t if t.dim() == 2 and len(t) == count else t.reshape(count, -1) for t in own]
    return rows[0] if len(rows) == 1 else torch.cat(rows, dim=1)


def bare(network: nn.Module) -> nn.Module:
    """As its user wrote it, with its own inputs and outputs. The layers are shared, not copied."""
    own = copy.copy(network)
    before, after = network._forward_pre_hooks.items(), network._forward_hooks.items()
    own._forward_pre_hooks = OrderedDict((k, h) for k, h in before if not isinstance(h, _Split))
    own._forward_hooks = OrderedDict((k, h) for k, h in after if h is not _join)
    return own


def adapted(network: nn.Module, shapes: Sequence[Shape]) -> nn.Module:
    """From windows to rows. `shapes` are those of its inputs; its layers are shared."""
    own = bare(network)
    own.register_forward_pre_hook(_Split(tuple(shapes)), prepend=True)
    own.register_forward_hook(_join)
    return own
