"""Removing the kernel taps that only ever meet padding. The outputs stay the same."""

from __future__ import annotations

import copy

import torch
from torch import Tensor, nn

from leanbeat.train.taps import live_taps


def _input_lengths(network: nn.Module, shape: tuple[int, int]) -> dict[nn.Module, set[int]]:
    lengths: dict[nn.Module, set[int]] = {}

    def note(module: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        lengths.setdefault(module, set()).add(inputs[0].shape[-1])

    convolutions = [module for module in network.modules() if type(module) is nn.Conv1d]
    hooks = [module.register_forward_pre_hook(note) for module in convolutions]
    with torch.no_grad():
        network(torch.zeros(1, *shape))
    for hook in hooks:
        hook.remove()
    return lengths


def trim(network: nn.Module, shape: tuple[int, int]) -> nn.Module:
    """A copy for inference on (leads, samples) inputs. Untouched weights are shared with it."""
    shared = {id(parameter): parameter for parameter in network.parameters()}
    trimmed = copy.deepcopy(network, shared).eval()
    for conv, (length, *other_lengths) in _input_lengths(trimmed, shape).items():
        assert isinstance(conv, nn.Conv1d)
        if other_lengths or conv.padding_mode != "zeros" or isinstance(conv.padding, str):
            continue
        geometry = conv.kernel_size[0], conv.stride[0], conv.padding[0], conv.dilation[0]
        first, size, padding = live_taps(length, *geometry)
        conv.weight = nn.Parameter(conv.weight.detach()[:, :, first : first + size].contiguous())
        conv.kernel_size, conv.padding = (size,), (padding,)
    return trimmed
