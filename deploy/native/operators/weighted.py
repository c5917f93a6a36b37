"""The one layer that every operator with weights becomes: a convolution along one axis."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from leanbeat.deploy.constants import Quantised
from leanbeat.deploy.native.builder import Builder, Value
from leanbeat.deploy.native.layer import Window
from leanbeat.deploy.native.node import Node
from leanbeat.deploy.native.sizes import Dim, Unsupported


def weights_of(node: Node, index: int, *axes: int) -> tuple[np.ndarray, np.ndarray]:
    """int8 with a scale for each place on the outputs' `axes`, or float32 with scales of 1."""
    stored = node.stored(index)
    if isinstance(stored, Quantised):
        values, scale = stored.values, np.moveaxis(stored.scale, axes, range(len(axes)))
        own = scale.shape[: len(axes)]
        if scale.size == math.prod(own) and values.min() >= -128 and values.max() <= 127:
            scale = np.broadcast_to(scale.reshape(own), [values.shape[axis] for axis in axes])
            return values.astype(np.int8, copy=False), scale.ravel()
    real = node.constant(index).astype(np.float32, copy=False)
    return real, np.ones(math.prod(real.shape[axis] for axis in axes))


def convolve(
    build: Builder, x: Value, weights: np.ndarray, affine: Any, window: Window, length: Dim
) -> Value:
    """x (1, channels, samples). `affine` is a scale and a shift."""
    if weights.shape[1] != x.shape[1]:
        raise Unsupported("whose weights do not fit its input")
    rows = np.array([np.broadcast_to(np.ravel(row), len(weights)) for row in affine], np.float64)
    shape = (1, len(weights), length)
    return build.add("conv", build.tensor(x), shape, window=window, weights=weights, affine=rows)
