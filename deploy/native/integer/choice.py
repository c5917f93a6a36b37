"""Choosing the layout of an int8 convolution.

All CPUs with vectors run the same layouts. The choice leans towards the CPU that it is made for,
but not so far that a bundle would be slow on another.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from leanbeat.deploy.native.integer import blocks, lines, micro
from leanbeat.deploy.native.integer.kernel import Convolution, Kernel

_SPARSE_BELOW = 0.4  # of the weights: above it the sparse layouts are larger and no quicker
_LINES_FROM = 5  # outputs
_NS_PER_BYTE = 0.015  # of weights, from the second or third cache
_WORTH_OF_A_BYTE_NS = 0.05  # a smaller layout may be so much slower, for each byte that it saves


@dataclass(frozen=True)
class _Costs:
    """Nanoseconds, rounded from the profiles of pruned networks on an AMD Zen 5."""

    dense_step: float  # at one position
    sparse_step: dict[int, float]  # by the window
    line_step: dict[int, float]  # by the outputs in the tile
    line_row: float = 5.0
    transposed: float = 0.04  # for each value
    scattered: float = 0.3


_AVX512 = _Costs(0.2, {blocks.WIDE: 0.42, blocks.NARROW: 0.38}, {16: 0.9, 32: 1.1, 64: 1.8})
_OTHERS = _Costs(1.0, {blocks.WIDE: 2.8, blocks.NARROW: 0.85}, {8: 1.0, 16: 1.3, 32: 1.8, 64: 3.6})
_ELSEWHERE = 0.15  # how much the time on the other kind of CPU counts


def _nanoseconds(conv: Convolution, kernel: Kernel, costs: _Costs) -> float:
    rows, _, channels = conv.weights.shape
    if kernel.op != "int_lines":
        step = costs.dense_step if kernel.op == "int_dense" else costs.sparse_step[kernel.span]
        scattered = 0 if kernel.order is None else rows * conv.out_length
        fetching = kernel.arrays["values"].nbytes * _NS_PER_BYTE
        return step * kernel.products / blocks.STEP + costs.scattered * scattered + fetching
    tile = next((own for own in costs.line_step if own >= conv.out_length), lines.TILE)
    weights = kernel.arrays["values"].size
    each = costs.line_step[tile] * weights / 4 + costs.line_row * rows
    transposed = channels * conv.length + rows * conv.out_length
    fetching = 3 * weights * _NS_PER_BYTE
    return each * -(-conv.out_length // tile) + costs.transposed * transposed + fetching


def choose(conv: Convolution, kernels: str) -> Kernel:
    if kernels in micro.SETS:
        return micro.choose(conv, kernels)
    found: list[Kernel | None] = [blocks.dense(conv)]
    if np.count_nonzero(conv.weights) < _SPARSE_BELOW * conv.weights.size:
        widths = (blocks.WIDE, blocks.NARROW) if conv.out_length > 1 else (blocks.WIDE,)
        orders = (False, True) if blocks.gains_by_sorting(conv.weights) else (False,)
        found += [blocks.sparse(conv, width, by_count) for width in widths for by_count in orders]
        if conv.out_length >= _LINES_FROM:
            found.append(lines.lines(conv))
    own, other = (_AVX512, _OTHERS) if kernels.startswith("avx512") else (_OTHERS, _AVX512)

    def cost(kernel: Kernel) -> float:
        ns = _nanoseconds(conv, kernel, own) + _ELSEWHERE * _nanoseconds(conv, kernel, other)
        return ns + _WORTH_OF_A_BYTE_NS * sum(array.nbytes for array in kernel.arrays.values())

    return min(filter(None, found), key=cost)
