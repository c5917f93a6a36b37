"""An int8 convolution as a set of kernels is given it, and as that set lays it out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from leanbeat.deploy.native.layer import Window

PAIR_LIMIT = 128  # two weights are safe up to this sum: times 255, they fit in 16 bits


@dataclass(frozen=True, eq=False)
class Convolution:
    weights: np.ndarray  # int8 (out channels, taps, channels)
    window: Window
    length: int
    out_length: int
    free: bool  # whether it takes any length, of which those two are then the longest
    zero: int  # the int8 input that stands for 0, and so the padding
    to_float: bool

    @property
    def unsigned_bias(self) -> np.ndarray:
        """What a kernel owes each row if it multiplies x + 128."""
        return -128 * self.weights.sum(axis=(1, 2), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Kernel:
    op: str
    arrays: dict[str, np.ndarray]  # by their field of lb_int_layer
    stage_bytes: int
    products: int  # multiply-adds for one beat, with those on the zeros that pad the layout
    tile: int = 0
    span: int = 0
    owed: np.ndarray | int = 0  # added to each bias, to make the sum that of the int8 inputs
    overlays: bool = False  # whether it stages all of its input before it writes any output
    order: np.ndarray | None = None  # the channel of each row, which the bias and scales follow
