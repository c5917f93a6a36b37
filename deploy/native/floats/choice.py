"""Choosing a float convolution's kernel by measured costs, which `measure/costs.py` fits."""

from __future__ import annotations

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.deploy.native.floats.layouts import Kernel, Layouts, Machine
from leanbeat.deploy.native.integer import micro
from leanbeat.deploy.native.layer import Layer

COSTS = Path(__file__).with_name("costs.json")
DENSE = ("dense", "lines")
SPARSE = ("blocks", "sparse")
SPARSE_BELOW = 0.7  # of the weights: at this density no sparse kernel has been the quickest
MOST_GROWTH = 2  # a quicker layout may be this many times as large as the smallest
SMALL_BYTES = 512  # or this large
# Plain C is for microcontrollers, so its stage is kept small.
MACHINES = {
    **dict.fromkeys(micro.SETS, Machine(4, 2, 0)),
    **dict.fromkeys(("avx2", "avx-vnni"), Machine(8, 4, 48 << 10)),
    **dict.fromkeys(("avx512", "avx512-vbmi"), Machine(16, 8, 48 << 10)),
    **dict.fromkeys(("neon", "neon-dot"), Machine(4, 4, 48 << 10)),
}


def variant(kernel: Kernel) -> str:
    """Kernels of one variant run the same loop, and so share their costs."""
    short = kernel.op == "sparse" and kernel.tile < 8
    return kernel.op + " short" * short + " int8" * (kernel.arrays["values"].dtype == np.int8)


@cache
def _costs(kernels: str) -> dict[str, Any]:
    """A set that has not been measured borrows those of plain C, or of AVX2."""
    measured = json.loads(COSTS.read_text())
    return measured.get(kernels, measured["portable" if kernels in micro.SETS else "avx2"])


def choose_kernel(layer: Layer, kernels: str, longest: int) -> Kernel:
    """`kernels` is the best set that the CPU to be run on has."""
    layouts, costs = Layouts(layer, MACHINES[kernels], longest), _costs(kernels)
    density = np.count_nonzero(layouts.weights) / layouts.weights.size
    ops = DENSE + SPARSE * bool(density < SPARSE_BELOW)
    found = [kernel for op in ops if (kernel := getattr(layouts, op)())]
    most = max(SMALL_BYTES, MOST_GROWTH * min(kernel.bytes for kernel in found))

    def nanoseconds(kernel: Kernel) -> float:
        hot = np.dot(costs["ns"][variant(kernel)], (*kernel.work, 1))
        return hot + costs["ns_per_byte"] * kernel.bytes

    return min((kernel for kernel in found if kernel.bytes <= most), key=nanoseconds)
