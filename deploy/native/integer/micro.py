"""The layouts of int8 convolutions for microcontrollers (see runtime/micro/micro.h)."""

from __future__ import annotations

from leanbeat.deploy.native.integer import blocks
from leanbeat.deploy.native.integer.kernel import Convolution, Kernel

OPS: tuple[str, ...] = ()  # from LB_MICRO on
SETS = ("portable",)


def choose(conv: Convolution, kernels: str) -> Kernel:
    return blocks.choose(conv)
