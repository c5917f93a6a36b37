"""Random changes to training windows that leave their labels as they are."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

STRETCH = 0.04  # of the time axis
SHIFT = 0.008  # of the window: about one sample in 128
GAIN = 0.1
TILT = 0.15  # of the baseline, in standard deviations of the window
NOISE = 0.03


def augment(windows: Tensor) -> Tensor:
    """(batch, leads, samples) in and out, drawing on PyTorch's global generator."""
    batch, _, samples = windows.shape

    def within(limit: float) -> Tensor:
        return (2 * torch.rand(batch, 1, 1, device=windows.device) - 1) * limit

    time = torch.linspace(-1, 1, samples, device=windows.device)
    warped = time * (1 + within(STRETCH)) + within(2 * SHIFT)
    grid = torch.stack([warped, torch.zeros_like(warped)], dim=3)
    moved = functional.grid_sample(
        windows.unsqueeze(2), grid, "bicubic", "border", align_corners=True
    ).squeeze(2)
    noise = torch.randn_like(moved) * within(NOISE)
    return moved * (1 + within(GAIN)) + time * within(TILT) + noise
