"""Which channels must go together, by torch-pruning's dependency graph, and cutting them out."""

from __future__ import annotations

import copy
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch
import torch_pruning
from torch import Tensor, nn

from leanbeat.compress.pruning.prunable import LeftDense
from leanbeat.train import layers
from leanbeat.train.custom.capture import probe
from leanbeat.train.models import hook

MIXING = (nn.Conv1d, nn.Conv2d, nn.ConvTranspose1d, nn.Linear, nn.RNNBase)
_LINKS_PER_NODE = 8
_POOLED_NORMS = (nn.LayerNorm, nn.GroupNorm)  # whose statistics run over the channels


@dataclass(frozen=True)
class Side:
    """The inputs or the outputs of one layer."""

    layer: str
    outputs: bool
    places: tuple[int, ...]  # along that side
    channels: tuple[int, ...]  # of the tie, for each place

    def at(self, channels: Iterable[int]) -> list[int]:
        wanted = set(channels)
        return [p for p, c in zip(self.places, self.channels, strict=True) if c in wanted]


@dataclass(frozen=True)
class Tie:
    """A set of channels, with every layer that writes or reads them."""

    root: str
    sides: tuple[Side, ...]
    importance: Tensor  # of each channel


Removal = Sequence[tuple[Tie, Sequence[int]]]


class _StandIn(nn.Module):
    """A recurrent layer as a linear one: torch-pruning loses its way among the real one's steps."""

    def __init__(self, real: nn.RNNBase) -> None:
        super().__init__()
        self.real = (real,)  # hidden from torch-pruning
        outputs = (real.proj_size or real.hidden_size) * (1 + real.bidirectional)
        self.linear = nn.Linear(real.input_size, outputs)
        self.linear.weight.data = real.get_parameter("weight_ih_l0").detach()[:outputs].clone()

    def flatten_parameters(self) -> None:
        """Networks call this on their recurrent layers."""

    def forward(self, x: Tensor, *rest: Any) -> tuple[Tensor, Any]:
        with torch.no_grad():
            state = self.real[0](x, *rest)[1]
        steps = self.linear(x)
        if isinstance(state, Tensor):
            return steps, state + steps.sum()
        return steps, tuple(part + steps.sum() for part in state)


def _depthwise(layer: nn.Module) -> bool:
    return isinstance(layer, nn.modules.conv._ConvNd) and 1 < layer.groups == layer.out_channels


def _obstacle(layer: nn.Module, outputs: bool) -> str | None:
    if isinstance(layer, nn.RNNBase) and outputs:
        return "a recurrent layer keeps its units"
    if isinstance(layer, nn.MultiheadAttention) or not layers.is_plain(layer):
        return f"its channels reach a {type(layer).__name__}, which cannot be narrowed"
    if getattr(layer, "groups", 1) > 1 and not _depthwise(layer):
        return "its channels reach a grouped convolution"
    return None


def _tie(graph: Any, root: nn.Module, names: dict[nn.Module, str]) -> Tie:
    most = _LINKS_PER_NODE * len(graph.module2node)

    class Bounded(torch_pruning.Group):
        """It takes any concatenation to be of channels: one along time can loop for ever."""

        def add_dep(self, dep: Any, idxs: Any) -> None:
            if len(self) > most:
                raise RecursionError
            super().add_dep(dep, idxs)

    pruner = graph.get_pruner_of_module(root)
    every = list(range(pruner.get_out_channels(root)))
    with mock.patch("torch_pruning.dependency.graph.Group", Bounded):
        group = graph.get_pruning_group(root, pruner.prune_out_channels, every)
    sides = tuple(
        Side(
            names[item.dep.layer],
            graph.is_out_channel_pruning_fn(item.dep.handler),
            tuple(item.idxs),
            tuple(item.root_idxs),
        )
        for item in group.items
        if isinstance(item.dep.layer, nn.Module) and item.dep.layer in names
    )
    importance = torch_pruning.importance.GroupMagnitudeImportance(p=2)(group)
    return Tie(names[root], sides, importance.detach())


def find_ties(network: nn.Module, shape: tuple[int, int]) -> tuple[list[Tie], LeftDense]:
    """Those that could be narrowed, and the layers of the others.

    An ensemble's members are followed one by one. Its own use of them shows in `is_sound`.
    """
    members = hook(network, "member_shapes")
    if members is None:
        return _ties_within(network, shape, "")
    each = [_ties_within(network.get_submodule(n), own, n) for n, own in members(shape).items()]
    left = {layer: reason for _, reasons in each for layer, reason in reasons.items()}
    return [tie for ties, _ in each for tie in ties], left


def _ties_within(
    network: nn.Module, shape: tuple[int, int], prefix: str
) -> tuple[list[Tie], LeftDense]:
    real = dict(network.named_modules(prefix=prefix))
    traced = copy.deepcopy(network).eval()
    recurrent = {n: m for n, m in traced.named_modules() if isinstance(m, nn.RNNBase)}
    layers.replace_layers(traced, {name: _StandIn(layer) for name, layer in recurrent.items()})
    names = {layer: name for name, layer in traced.named_modules(prefix=prefix)}
    names |= {own.linear: name for own, name in names.items() if isinstance(own, _StandIn)}
    with warnings.catch_warnings(), torch.enable_grad():
        warnings.simplefilter("ignore")  # of loose parameters, which the trial cut deals with
        graph = torch_pruning.DependencyGraph().build_dependency(
            traced, torch.zeros(2, *shape), verbose=False
        )
    ties, left = [], {}
    seen: set[str] = set()
    for root, name in names.items():
        if not isinstance(root, MIXING) or _depthwise(root) or name in seen:
            continue
        try:
            tie = _tie(graph, root, names)
        except Exception:  # torch-pruning reports what it cannot follow in many ways
            left[name] = "torch-pruning cannot follow its channels"
            continue
        own = [(side, real[side.layer]) for side in tie.sides]
        writers = [s.layer for s, layer in own if s.outputs and isinstance(layer, MIXING)]
        # A branch of a concatenation reaches later writers with only a part of their channels.
        seen.update(
            side.layer
            for side, layer in own
            if side.layer in writers and len(side.places) >= len(next(layer.parameters()))
        )
        obstacle = next(filter(None, (_obstacle(layer, s.outputs) for s, layer in own)), None)
        if obstacle:
            left |= dict.fromkeys(writers, obstacle)
        else:
            ties.append(tie)
    return ties, left


def _places(removal: Removal) -> dict[tuple[str, bool], set[int]]:
    places = defaultdict(set)
    for tie, channels in removal:
        for side in tie.sides:
            places[side.layer, side.outputs].update(side.at(channels))
    return places


def _reading(layer: nn.Module) -> list[tuple[str, int]]:
    """The weights by which a layer mixes its inputs, each with the axis of those."""
    if isinstance(layer, nn.RNNBase):
        return [(name, 1) for name, _ in layer.named_parameters() if "weight_ih_l0" in name]
    mixes = isinstance(layer, MIXING) and not _depthwise(layer)
    return [("weight", 0 if getattr(layer, "transposed", False) else 1)] * mixes


def unread(network: nn.Module, removal: Removal) -> dict[str, Tensor]:
    """Masks under which no layer reads the removed channels."""
    masks = {}
    for (name, outputs), places in _places(removal).items():
        layer = network.get_submodule(name)
        for own, axis in [] if outputs else _reading(layer):
            whole = torch.ones_like(layer.get_parameter(own), dtype=torch.bool)
            gone = torch.tensor(sorted(places), dtype=torch.int64)
            masks[f"{name}.{own}"] = whole.index_fill_(axis, gone, False)
    return masks


def narrowed(network: nn.Module, removal: Removal) -> nn.Module:
    """A copy without those channels."""
    network, places = copy.deepcopy(network), _places(removal)
    kinds = torch_pruning.DependencyGraph()
    for (name, outputs), gone in places.items():
        layer = network.get_submodule(name)
        if not gone or (not outputs and not _reading(layer) and places.get((name, True))):
            continue  # its two sides are the same channels
        if isinstance(layer, nn.RNNBase):
            kept = sorted(set(range(layer.input_size)) - gone)
            for own, _ in _reading(layer):
                setattr(layer, own, nn.Parameter(layer.get_parameter(own).detach()[:, kept]))
            layer.input_size = len(kept)
        else:
            pruner = kinds.get_pruner_of_module(layer)
            (pruner.prune_out_channels if outputs else pruner.prune_in_channels)(
                layer, sorted(gone)
            )
    return network


def is_sound(network: nn.Module, shape: tuple[int, int], removal: Removal) -> bool:
    """Whether taking the channels out does just what ignoring them would.

    The graph cannot see a width that is written into `forward`, so every cut is tried.
    """
    try:
        found = probe(narrowed(network, removal), shape)
        masks = unread(network, removal)
        zeroed = {name: network.get_parameter(name) * mask for name, mask in masks.items()}
        expected = probe(lambda x: torch.func.functional_call(network, zeroed, x), shape)
    except Exception:  # the network's own code may raise anything
        return False
    touched = (network.get_submodule(side.layer) for tie, _ in removal for side in tie.sides)
    if found.shape != expected.shape or not found.isfinite().all():
        return False
    if any(isinstance(layer, _POOLED_NORMS) for layer in touched):
        return True
    return bool((found - expected).abs().max() <= 1e-4 * expected.abs().max())
