"""The compiler's form of a network: a list of layers, each as `lb_layer` in engine.h."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

Bounds = tuple[float, float]
UNBOUNDED: Bounds = (-math.inf, math.inf)


@dataclass(frozen=True)
class Grid:
    """The values that a quantised activation may take: (byte - zero) * scale."""

    scale: float = 1.0
    zero: int = 0


@dataclass(frozen=True)
class Tensor:
    """`name` is the memory; reshaped views of it share the name."""

    name: str
    channels: int
    length: int
    grid: Grid | None = field(default=None, compare=False)

    @property
    def size(self) -> int:
        return self.channels * self.length


@dataclass(frozen=True)
class Window:
    taps: int = 1
    stride: int = 1
    dilation: int = 1
    padding: int = 0  # on the left; the output's length implies the right


@dataclass
class Layer:
    """output = clamp(clamp(op(input) * scale + shift, bounds) + residual, sum_bounds)"""

    name: str
    op: str  # "map", "conv", "max_pool" or "mean_pool"
    input: Tensor
    output: Tensor
    window: Window = Window()
    weights: np.ndarray | None = None  # int8 or float32 (out channels, channels, taps)
    affine: np.ndarray | None = None  # (2, out channels): scale and shift
    bounds: Bounds = UNBOUNDED
    residual: Tensor | None = None
    sum_bounds: Bounds = UNBOUNDED

    @property
    def reads(self) -> list[str]:
        return [self.input.name] + ([self.residual.name] if self.residual else [])


@dataclass(frozen=True)
class Program:
    input: Tensor
    output: Tensor
    layers: list[Layer]
