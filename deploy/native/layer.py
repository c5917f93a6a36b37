"""The compiler's form of a network: a list of layers, each as `lb_layer` in engine.h."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from leanbeat.deploy.native.sizes import Dim, Shape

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
    length: Dim
    grid: Grid | None = field(default=None, compare=False)

    @property
    def size(self) -> Dim:
        return self.channels * self.length


@dataclass(frozen=True)
class Window:
    taps: Dim = 1
    stride: int = 1
    dilation: int = 1
    padding: int = 0  # on the left; the output's length implies the right


@dataclass(frozen=True, eq=False)
class Operand:
    source: str | np.ndarray  # a tensor's name, or a constant; for `to`, the layer's output
    start: Dim
    strides: Shape


@dataclass(frozen=True)
class Move:
    """to = function(a, b), over at most four axes."""

    function: str
    counts: Shape
    to: Operand
    a: Operand
    b: Operand


@dataclass
class Layer:
    """function(clamp(clamp(op(input) * scale + shift, bounds) + residual, sum_bounds))"""

    name: str
    op: str  # "conv", or one of the engine's own that is no convolution
    input: Tensor
    output: Tensor
    window: Window = Window()
    weights: np.ndarray | None = None  # int8 or float32 (out channels, channels, taps)
    affine: np.ndarray | None = None  # (2, out channels): scale and shift
    bounds: Bounds = UNBOUNDED
    residual: Tensor | None = None
    sum_bounds: Bounds = UNBOUNDED
    function: str = "same"
    alpha: float = 0.0
    moves: tuple[Move, ...] = ()  # which read what they name, and not `input`
    span: int = 1
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # by their field of lb_layer
    multiply_adds: int = 0  # of a recurrent layer

    @property
    def reads(self) -> list[str]:
        moved = (operand.source for move in self.moves for operand in (move.a, move.b))
        names = list(dict.fromkeys(name for name in moved if isinstance(name, str)))
        return (names if self.moves else [self.input.name]) + (
            [self.residual.name] if self.residual else []
        )


@dataclass(frozen=True)
class Program:
    input: Tensor
    output: Tensor
    layers: list[Layer]
    longest: int = 0  # if it takes any length: the most samples that its scratch is planned for
