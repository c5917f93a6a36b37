"""The state of a fit on disk, so that the same command carries on after a kill."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from leanbeat.base.files import write_atomically
from leanbeat.train.checkpoint import Masks


def digest(settings: object, tensors: list[Tensor]) -> str:
    """Identifies a fit: a saved state is taken up only by the fit that it came from."""
    running = hashlib.sha256(repr(settings).encode())
    for tensor in tensors:
        running.update(tensor.detach().cpu().contiguous().numpy().tobytes())
    return running.hexdigest()[:24]


Saved = tuple[list[Any], dict[str, dict[str, Tensor]]]  # the counters, and the tensors by group


def read_state(path: Path) -> Saved | None:
    """None if there is none, or a damaged one."""
    groups: dict[str, dict[str, Tensor]] = {}
    try:
        with safe_open(path, "pt") as file:
            for key in file.keys():  # noqa: SIM118
                group, name = key.split("/", 1)
                groups.setdefault(group, {})[name] = file.get_tensor(key).clone()
            return json.loads(file.metadata()["counters"]), groups
    except (FileNotFoundError, SafetensorError):
        return None


@dataclass
class FitState:
    network: nn.Module
    masks: Masks
    optimizer: torch.optim.Optimizer
    scaler: torch.amp.GradScaler
    step: int = 0
    loss_sum: float = 0.0  # over this epoch's steps so far
    history: list[dict[str, Any]] = field(default_factory=list)
    best: dict[str, Tensor] = field(default_factory=dict)  # the network after its best epoch

    def save(self, path: Path) -> None:
        groups = {"network": self.network.state_dict(), "mask": self.masks, "best": self.best}
        groups |= {str(i): moments for i, moments in self.optimizer.state_dict()["state"].items()}
        tensors = {
            f"{group}/{name}": tensor.detach().to("cpu", copy=True).contiguous()
            for group, members in groups.items()
            for name, tensor in members.items()
        }
        counters = [self.step, self.loss_sum, self.history, self.scaler.state_dict()]
        write_atomically(path, save(tensors, {"counters": json.dumps(counters)}))

    def restore(self, saved: Saved | None, device: torch.device) -> None:
        if saved is None:
            return
        counters, groups = saved
        self.step, self.loss_sum, self.history, scaler = counters
        self.scaler.load_state_dict(scaler)
        self.network.load_state_dict(groups.pop("network"))
        self.masks = {name: mask.to(device) for name, mask in groups.pop("mask", {}).items()}
        self.best = groups.pop("best", {})
        moments = {int(index): members for index, members in groups.items()}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
