"""A convolution as four matrix products, by way of the discrete Fourier transform.

With long kernels and many channels this takes a quarter of the multiply-adds, and gives the same
outputs and gradients but for rounding. Each complex product is three real ones, by Gauss's trick.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from leanbeat.train.taps import output_length

_WORTHWHILE = 0.85  # of the direct form's work: the rest goes on moving the larger tensors


def _period(length: int, kernel: int, padding: int) -> int:
    """The shortest transform in which no tap wraps round onto a sample."""
    return max(length + padding, kernel)


@lru_cache(maxsize=256)
def _transforms(length: int, kernel: int, stride: int, padding: int) -> tuple[Tensor, ...]:
    """Samples to points, taps to points, and points to outputs."""
    period = _period(length, kernel, padding)
    bins = np.arange(period // 2 + 1)[:, None]
    paired = (2 * bins[:, 0]) % period != 0  # the others are real

    def waves(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angles = 2 * np.pi * bins * places / period
        return np.cos(angles), np.sin(angles)

    a, b = waves(-np.arange(length))
    c, d = waves(np.arange(kernel) - padding)
    e, f = waves(stride * np.arange(output_length(length, kernel, stride, padding)))
    e, f = (wave * (1 + paired[:, None]) / period for wave in (e, f))
    # (a + ib)(c + id) has the real part (a + b)c - b(c + d), and the imaginary (a + b)c + a(d - c).
    parts = (a + b, b, a), (c, c + d, d - c), (e - f, -e, -f)
    stacked = [np.concatenate([one, two[paired], three[paired]]) for one, two, three in parts]
    with torch.inference_mode(False):
        samples, taps, outputs = (torch.from_numpy(matrix).float() for matrix in stacked)
        return samples, taps, outputs.T.contiguous()


def worthwhile(x: Tensor, weight: Tensor, stride: int, padding: int) -> bool:
    (batch, inputs, length), (outputs, _, kernel) = x.shape, weight.shape
    results = output_length(length, kernel, stride, padding)
    # A training step passes twice through each transform, and three times through the products.
    transforms = inputs * length + outputs * results + inputs * outputs * kernel / batch
    each_point = inputs * outputs + transforms * 2 / 3
    points = 3 * _period(length, kernel, padding) // 2
    return points * each_point < _WORTHWHILE * inputs * outputs * kernel * results


def convolve(x: Tensor, weight: Tensor, stride: int, padding: int) -> Tensor:
    """As `conv1d` without a bias. In memory, the result has time first and channels last."""
    (batch, inputs, length), (outputs, _, kernel) = x.shape, weight.shape
    from_samples, from_taps, to_outputs = _transforms(length, kernel, stride, padding)
    signals = (from_samples @ x.permute(2, 0, 1).reshape(length, -1)).view(-1, batch, inputs)
    filters = (from_taps @ weight.permute(2, 1, 0).reshape(kernel, -1)).view(-1, inputs, outputs)
    products = signals @ filters
    return (to_outputs @ products.flatten(1)).view(-1, batch, outputs).permute(1, 2, 0)
