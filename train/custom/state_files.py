"""Filling a user's network from a file of weights, without running any code from the file."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor, nn

from leanbeat.base.errors import InputError
from leanbeat.ecg.card import KEY

_FIX = "save only its weights, with `torch.save(model.state_dict(), path)` or safetensors"
_TRAINING_ONLY = ("criterion", "loss", "loss_fn", "loss_func", "loss_function")
_HOLDERS = ("state_dict", "model_state_dict", "model", "net", "network", "weights")


def is_checkpoint(path: Path) -> bool:
    """Whether leanbeat wrote it."""
    try:
        with safe_open(path, "pt") as file:
            return KEY in (file.metadata() or {})
    except (SafetensorError, OSError):
        return False


def _read(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"--weights {path} is no file: give a safetensors file or a state dict")
    with path.open("rb") as stream:
        start = stream.read(9)
    try:
        if start[8:] == b"{":
            return load_file(path)
        if not start.startswith((b"PK", b"\x80")):
            raise ValueError("it is neither safetensors nor a file of PyTorch's")
        with warnings.catch_warnings(), path.open("rb") as stream:
            warnings.simplefilter("ignore")
            return torch.load(stream, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} is a pickle of more than tensors, which could run code and is never loaded: "
            + _FIX
        ) from error
    except Exception as error:  # PyTorch reports damage with whatever error it trips over
        reason = str(error).partition("\n")[0][:160]
        raise InputError(f"{path} is damaged or holds no weights ({reason}): {_FIX}") from error


def _state(content: Any, wanted: Mapping[str, Tensor], path: Path) -> dict[str, Tensor]:
    """Out of a training checkpoint too, and without the prefix that a wrapper gave every name."""
    if isinstance(content, Mapping):
        held = (content[name] for name in _HOLDERS if isinstance(content.get(name), Mapping))
        content = next(held, content)
    state = content if isinstance(content, Mapping) else {}
    if not state or not all(isinstance(n, str) and isinstance(t, Tensor) for n, t in state.items()):
        raise InputError(f"{path} holds no state dict: {_FIX}")
    state = _unmasked(state, wanted)
    prefixes = dict.fromkeys(
        "".join(f"{part}." for part in name.split(".")[:count])
        for name in state
        for count in range(name.count(".") + 1)
    )

    def within(prefix: str) -> dict[str, Tensor]:
        return {n.removeprefix(prefix): t for n, t in state.items() if n.startswith(prefix)}

    # What lies outside the prefix is the wrapper's own, such as its loss's weights.
    found = max(map(within, prefixes), key=lambda own: len(own.keys() & wanted.keys()))
    own = {name for name in found if name in wanted or name.split(".")[0] not in _TRAINING_ONLY}
    return {name: tensor.clone() for name, tensor in found.items() if name in own}


def _unmasked(state: Mapping[str, Tensor], wanted: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """torch.nn.utils.prune saves a weight as two tensors, which only a pruned network takes."""
    state = dict(state)
    for name in [name.removesuffix("_orig") for name in state if name.endswith("_orig")]:
        weight, mask = state[f"{name}_orig"], state.get(f"{name}_mask")
        taken = any(f"{name}_mask".endswith(own) for own in wanted if own.endswith("_mask"))
        if mask is not None and mask.shape == weight.shape and not taken:
            state[name] = state.pop(f"{name}_orig") * state.pop(f"{name}_mask")
    return state


def load_weights(network: nn.Module, path: Path, name: str) -> None:
    """In place. Every tensor of the file and of the network must find its like."""
    wanted = network.state_dict(keep_vars=True)
    state = _state(_read(path), wanted, path)
    given = {id(wanted[key]): tensor for key, tensor in state.items() if key in wanted}
    state |= {key: given[id(tensor)] for key, tensor in wanted.items() if id(tensor) in given}
    fix = "give the weights of this very network, built with the same settings"
    for key, tensor in state.items():
        own = wanted.get(key)
        if own is not None and not nn.parameter.is_lazy(own) and own.shape != tensor.shape:
            raise InputError(
                f"{key} has shape {tuple(tensor.shape)} in {path}, and {tuple(own.shape)} in "
                f"{name}: {fix}"
            )
    lacking, stray = network.load_state_dict(state, strict=False)
    if lacking or stray:
        problem = f"lacks {lacking[0]}, of" if lacking else f"has {stray[0]}, which is not in"
        raise InputError(f"{path} {problem} {name} ({len(lacking + stray)} such names): {fix}")
