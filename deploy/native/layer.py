"""The compiler's form of a network: a list of layers, of floats and then of either type."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from leanbeat.deploy.native.sizes import Dim, Shape

Bounds = tuple[float, float]
UNBOUNDED: Bounds = (-math.inf, math.inf)


def then(first: Bounds, second: Bounds) -> Bounds:
    """The one clamp that does what both do, in turn."""
    low, high = (min(max(end, second[0]), second[1]) for end in first)
    return low, high


@dataclass(frozen=True)
class Grid:
    """The values that a quantised activation may take: (q - zero) * scale, for int8 q."""

    scale: float = 1.0
    zero: int = 0

    def reals(self) -> np.ndarray:
        return (np.arange(-128, 128) - self.zero) * self.scale

    def rounded(self, reals: np.ndarray) -> np.ndarray:
        steps = np.rint(np.clip(np.nan_to_num(reals), -1e30, 1e30) / self.scale)
        return np.clip(steps + self.zero, -128, 127).astype(np.int8)


@dataclass(frozen=True)
class Tensor:
    """`name` is the memory; reshaped views of it share the name."""

    name: str
    channels: int
    length: Dim
    grid: Grid | None = field(default=None, compare=False)
    int8: bool = False  # bytes on its grid, as (length, channels); else float32 (channels, length)

    @property
    def sides(self) -> dict[str, Any]:
        return {"channels": self.channels, "length": self.length}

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
    grid: Grid | None = None  # that its output is quantised to, and that its bounds keep within

    @property
    def only_clamps(self) -> bool:
        """What its op gives."""
        return self.affine is None and self.residual is None and self.function == "same"

    @property
    def depthwise(self) -> bool:
        """Whether it is a convolution in which each channel meets only itself."""
        if self.weights is None or not 1 < self.input.channels == self.output.channels:
            return False
        if self.weights.shape[1] == 1:
            return True
        return np.count_nonzero(self.weights) == np.count_nonzero(np.diagonal(self.weights))

    @property
    def reads(self) -> list[str]:
        moved = (operand.source for move in self.moves for operand in (move.a, move.b))
        names = list(dict.fromkeys(name for name in moved if isinstance(name, str)))
        return (names if self.moves else [self.input.name]) + (
            [self.residual.name] if self.residual else []
        )


@dataclass(frozen=True)
class Piece:
    """A block of one tensor that goes to a block of another. Starts and pitches count values."""

    channels: int
    length: int
    start: int
    pitch: int
    out_start: int
    out_pitch: int


@dataclass(frozen=True, eq=False)
class IntLayer:
    """As `lb_int_layer` in runtime/integer/layer.h."""

    name: str
    op: str
    input: Tensor
    output: Tensor
    window: Window = Window()
    residual: Tensor | None = None
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    low: int = -128
    high: int = 127
    shift: int = 0
    tile: int = 0
    span: int = 0
    piece: Piece | None = None  # if it takes or makes only a part of its tensors
    stage_bytes: int = 0
    overlays: bool = False  # whether its output may lie over its input
    multiply_adds: int = 0

    @property
    def reads(self) -> list[str]:
        return [self.input.name] + ([self.residual.name] if self.residual else [])


@dataclass(frozen=True)
class Program:
    input: Tensor
    output: Tensor
    layers: list[Layer]
    longest: int = 0  # if it takes any length: the most samples that its scratch is planned for


@dataclass(frozen=True)
class Typed:
    """A program whose quantised parts have become integers. Its input and output are floats."""

    input: Tensor
    output: Tensor
    layers: list[Layer | IntLayer]
    longest: int = 0
