"""A network, its masks and its card, as one safetensors file (see docs/formats.md)."""

from __future__ import annotations

import copy
import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from leanbeat.base.errors import InputError
from leanbeat.base.files import write_atomically
from leanbeat.ecg.card import EXTERNAL, KEY, TRACED, Card
from leanbeat.train import layers
from leanbeat.train.custom.adapt import adapted
from leanbeat.train.custom.traced import Traced
from leanbeat.train.models import build

# Parameter name to a boolean tensor of its shape, True where the weight is kept.
Masks = dict[str, Tensor]

_MASK = ":mask"
_CHECKSUM = "sha256"


@dataclass(frozen=True)
class Checkpoint:
    network: nn.Module
    card: Card
    masks: Masks = field(default_factory=dict)


def fresh(card: Card, seed: int = 0) -> Checkpoint:
    """Random weights, the same for the same seed."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return Checkpoint(build(card).eval(), card)


def stored_tensors(checkpoint: Checkpoint) -> dict[str, Tensor]:
    """What the file holds: a masked weight is its kept values, and one bit for each place."""
    tensors = {}
    for name, tensor in checkpoint.network.state_dict().items():
        tensors[name] = tensor.detach().cpu().contiguous()
        if name in checkpoint.masks:
            mask = checkpoint.masks[name].cpu().numpy()
            tensors[name] = torch.from_numpy(tensors[name].numpy()[mask])
            tensors[name + _MASK] = torch.from_numpy(np.packbits(mask))
    return tensors


def _checksum(described: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    """Of the description without this key, and of each tensor's name and bytes."""
    rest = {key: value for key, value in described.items() if key != _CHECKSUM}
    total = hashlib.sha256(json.dumps(rest).encode())
    for name in sorted(tensors):
        total.update(name.encode())
        total.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return total.hexdigest()


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    described, network = checkpoint.card.to_dict(), checkpoint.network
    if isinstance(network, Traced):
        described["network"] = network.description()
    elif checkpoint.card.reshaped:
        described["network"] = {"layers": layers.sized_layers(network)}
    tensors = stored_tensors(checkpoint)
    if checkpoint.card.architecture == EXTERNAL:  # a layer may go by two names
        tensors = {name: tensor.clone() for name, tensor in tensors.items()}
    described[_CHECKSUM] = _checksum(described, tensors)
    write_atomically(path, save(tensors, {KEY: json.dumps(described)}))


def _skeleton(card: Card, description: Any, own: nn.Module | None, path: Path) -> nn.Module:
    if card.architecture == EXTERNAL and own is None:
        raise InputError(
            f"{path} holds weights for a network that needs your code ({card.settings.get('why')})"
            f": give it as `--model package.module:factory --weights {path}`, or use its ONNX file"
        )
    with torch.device("meta"):  # shapes only, so that a card cannot ask for memory by itself
        try:
            if card.architecture == TRACED:
                return adapted(Traced(description), card.input_shapes)
            network = build(card) if own is None else adapted(own, card.input_shapes)
            stored = description["layers"] if description else {}
            layers.replace_layers(network, {name: layers.make(stored[name]) for name in stored})
        except InputError:
            raise
        except Exception as error:  # each layer checks its arguments in its own way
            raise InputError(
                f"the layers inside {path} are damaged ({error!r}): copy or make it again"
            ) from error
    return network


def _check_it_runs(network: nn.Module, card: Card, path: Path) -> None:
    try:
        with torch.no_grad():
            shape = tuple(network(torch.zeros(1, *card.input.shape)).shape)
        if shape != (1, card.output.size):
            raise ValueError(f"its output has shape {shape}")
    except Exception as error:  # as above
        raise InputError(
            f"the layers inside {path} do not fit together ({error!r}): copy or make it again"
        ) from error


def load_checkpoint(path: Path, own: nn.Module | None = None) -> Checkpoint:
    """`own` is the user's network, which is needed where the file cannot hold its layers."""
    try:
        with safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(KEY)
            if text is None:
                raise InputError(
                    f"{path} holds tensors but does not describe a model: "
                    "give a checkpoint that leanbeat wrote, or `--model package.module:factory "
                    f"--weights {path}`"
                )
            card = Card.from_json(text, path)
            # Cloned, because the tensors are mapped from a file that may be replaced.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise InputError(
            f"{path} is truncated or is not a checkpoint ({error}): copy or make it again"
        ) from error

    described = json.loads(text)
    description = described.get("network")
    intact = _CHECKSUM not in described or described[_CHECKSUM] == _checksum(described, tensors)
    own = copy.deepcopy(own) if card.architecture == EXTERNAL else None
    network = _skeleton(card, description, own, path)
    state, masks = {}, {}
    for name, wanted in network.state_dict().items():
        state[name], mask = _unpack(
            tensors.pop(name, None), tensors.pop(name + _MASK, None), wanted
        )
        if state[name] is None:
            raise InputError(f"{path} is damaged at tensor {name}: copy or make it again")
        if mask is not None:
            masks[name] = mask
    if tensors:
        raise InputError(f"{path} has a stray tensor, {min(tensors)!r}: copy or make it again")
    network.load_state_dict(state, assign=True)
    for name, module in network.named_modules():
        if not getattr(module, "intact", True):
            raise InputError(f"{path} is damaged at layer {name}: copy or make it again")
    if description:
        _check_it_runs(network.eval(), card, path)
    if not intact:  # last, since each of the checks above says more
        raise InputError(f"{path} is damaged (its checksum is wrong): copy or make it again")
    return Checkpoint(network.eval(), card, masks)


def _unpack(
    values: Tensor | None, bits: Tensor | None, wanted: Tensor
) -> tuple[Tensor | None, Tensor | None]:
    """The whole tensor and its mask; no tensor if the parts do not fit `wanted`."""
    if values is None or values.dtype != wanted.dtype or not values.isfinite().all():
        return None, None
    if bits is None:
        return (values if values.shape == wanted.shape else None), None
    if bits.dtype != torch.uint8 or bits.shape != (-(-wanted.numel() // 8),):
        return None, None
    mask = np.unpackbits(bits.numpy(), count=wanted.numel()).view(bool).reshape(wanted.shape)
    if values.shape != (np.count_nonzero(mask),):
        return None, None
    whole = torch.zeros(wanted.shape, dtype=wanted.dtype)
    whole.numpy()[mask] = values.numpy()
    return whole, torch.from_numpy(mask)
