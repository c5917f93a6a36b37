"""Grad-CAM (Selvaraju et al., 2017): where in a window each layer finds evidence for a class."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional


def grad_cam(
    network: nn.Module, layers: Sequence[nn.Module], window: np.ndarray, label: int
) -> np.ndarray:
    """(layers, samples) for one (leads, samples) window. Each row peaks at 1, or is all zero."""
    outputs: dict[nn.Module, Tensor] = {}

    def keep(layer: nn.Module, inputs: object, output: Tensor) -> None:
        outputs[layer] = output

    hooks = [layer.register_forward_hook(keep) for layer in layers]
    try:
        logit = network.eval()(torch.from_numpy(window)[None].requires_grad_())[0, label]
    finally:
        for hook in hooks:
            hook.remove()
    activations = [outputs[layer] for layer in layers]
    rows = []
    for values, gradient in zip(activations, torch.autograd.grad(logit, activations), strict=True):
        evidence = (gradient.mean(dim=2, keepdim=True) * values).sum(dim=1, keepdim=True).relu()
        row = functional.interpolate(evidence.detach(), window.shape[1], mode="linear").flatten()
        rows.append(row / row.max().clamp(min=torch.finfo(row.dtype).tiny))
    return torch.stack(rows).numpy()
