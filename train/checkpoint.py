"""A network, its masks and its card, as one safetensors file (see docs/formats.md)."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from ecg.errors import InputError
from ecg.files import write_atomically
from train.card import KEY, Card
from train.models import build

# Parameter name to a boolean tensor of its shape, True where the weight is kept.
Masks = dict[str, Tensor]

_MASK = ":mask"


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


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    write_atomically(path, save(stored_tensors(checkpoint), {KEY: checkpoint.card.to_json()}))


def load_checkpoint(path: Path) -> Checkpoint:
    try:
        with safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(KEY)
            if text is None:
                raise InputError(
                    f"{path} holds tensors but does not describe a model: "
                    "give a checkpoint that leanbeat wrote"
                )
            card = Card.from_json(text, path)
            # Cloned, because the tensors are mapped from a file that may be replaced.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise InputError(
            f"{path} is truncated or is not a checkpoint ({error}): copy or make it again"
        ) from error

    with torch.device("meta"):  # shapes only, so that a card cannot ask for memory by itself
        network = build(card)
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
