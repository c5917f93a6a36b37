"""Random changes to training windows that leave their labels as they are."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from leanbeat.ecg.windows.cut import InputRecipe

# Of "warp".
STRETCH = 0.04  # of the time axis
SHIFT = 0.008  # of the window: about one sample in 128
GAIN = 0.1
TILT = 0.15  # of the baseline, in standard deviations of the window
NOISE = 0.03
# Of the MRR paper's three. It gives no size for the shift.
SCALE_SPREAD = 0.1
SHIFT_S = 0.25
MASK_S = 1.0
CROP_S = 20.0
# The front end turns the normal beat upright, but where R and S are alike it may go either way.
FLIPPED = 0.3


def _within(limit: float, windows: Tensor) -> Tensor:
    return (2 * torch.rand(len(windows), 1, 1, device=windows.device) - 1) * limit


def _warp(windows: Tensor, fs_hz: float) -> Tensor:
    time = torch.linspace(-1, 1, windows.shape[2], device=windows.device)
    warped = time * (1 + _within(STRETCH, windows)) + _within(2 * SHIFT, windows)
    grid = torch.stack([warped, torch.zeros_like(warped)], dim=3)
    moved = functional.grid_sample(
        windows.unsqueeze(2), grid, "bicubic", "border", align_corners=True
    ).squeeze(2)
    noise = torch.randn_like(moved) * _within(NOISE, windows)
    return moved * (1 + _within(GAIN, windows)) + time * _within(TILT, windows) + noise


def _scale(windows: Tensor, fs_hz: float) -> Tensor:
    return windows * (1 + SCALE_SPREAD * torch.randn(len(windows), 1, 1, device=windows.device))


def _shift(windows: Tensor, fs_hz: float) -> Tensor:
    samples = windows.shape[2]
    places = torch.arange(samples, device=windows.device) + _within(SHIFT_S * fs_hz, windows).long()
    return windows.gather(2, places.clamp(0, samples - 1).expand_as(windows))


def _mask(windows: Tensor, fs_hz: float) -> Tensor:
    samples = windows.shape[2]
    start, length = _within(samples, windows).abs(), _within(MASK_S * fs_hz, windows).abs()
    time = torch.arange(samples, device=windows.device)
    return windows.masked_fill((time >= start) & (time < start + length), 0)


def _flip(windows: Tensor, fs_hz: float) -> Tensor:
    return torch.where(_within(1, windows).abs() < FLIPPED, -windows, windows)


def _crop(windows: Tensor, fs_hz: float) -> Tensor:
    """For a network that averages over time. It makes a step cheaper, too."""
    length = min(windows.shape[2], round(CROP_S * fs_hz))
    starts = _within(windows.shape[2] - length, windows).abs().long()
    places = torch.arange(length, device=windows.device) + starts
    return windows.gather(2, places.expand(-1, windows.shape[1], -1))


_CHANGES = {
    "crop": _crop,
    "flip": _flip,
    "warp": _warp,
    "scale": _scale,
    "shift": _shift,
    "mask": _mask,
}


def augment(windows: Tensor, changes: Sequence[str], recipe: InputRecipe) -> Tensor:
    """(batch, rows, samples) in and out, drawing on PyTorch's global generator."""
    waves = windows.shape[1] - (recipe.by_wearer or recipe.is_strip)  # the last row is features
    signals, features = windows[:, :waves], windows[:, waves:]
    for name in changes:
        signals = _CHANGES[name](signals, recipe.fs_hz)
    return torch.cat([signals, features[:, :, : signals.shape[2]]], dim=1)
