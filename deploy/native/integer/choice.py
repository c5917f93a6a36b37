"""Choosing the layout of an int8 convolution.

All CPUs with vectors share the layouts and the choice, so a bundle is as quick wherever it is
exported. The costs below are in no unit: they are rounded from times with AVX2 and with AVX-512,
which count about equally.
"""

from __future__ import annotations

import numpy as np

from leanbeat.deploy.native.integer import blocks, lines, micro
from leanbeat.deploy.native.integer.kernel import Convolution, Kernel

_SPARSE_BELOW = 0.4  # of the weights: above it the sparse layouts are larger and no quicker
_LINES_FROM = 5  # outputs
_PER_PRODUCT = {"int_dense": 0.03, "int_sparse": 0.07}
_PER_LINE_STEP = {8: 3.4, 16: 3.7, 32: 4.6, 64: 7.2}  # by the outputs in the tile
_PER_LINE_ROW, _PER_TRANSPOSED, _PER_SCATTERED = 8.0, 0.15, 1.0


def _cost(conv: Convolution, kernel: Kernel) -> float:
    rows, _, channels = conv.weights.shape
    if kernel.op != "int_lines":
        scattered = 0 if kernel.order is None else rows * conv.out_length
        return _PER_PRODUCT[kernel.op] * kernel.products + _PER_SCATTERED * scattered
    tile = next((own for own in _PER_LINE_STEP if own >= conv.out_length), lines.TILE)
    each = _PER_LINE_STEP[tile] * kernel.arrays["values"].size / 4 + _PER_LINE_ROW * rows
    transposed = channels * conv.length + rows * conv.out_length
    return each * -(-conv.out_length // tile) + _PER_TRANSPOSED * transposed


def choose(conv: Convolution, kernels: str) -> Kernel:
    if kernels in micro.SETS:
        return micro.choose(conv, kernels)
    found: list[Kernel | None] = [blocks.dense(conv)]
    if np.count_nonzero(conv.weights) < _SPARSE_BELOW * conv.weights.size:
        found += [blocks.sparse(conv, by_count=False), blocks.sparse(conv, by_count=True)]
        if conv.out_length >= _LINES_FROM:
            found.append(lines.lines(conv))
    return min(filter(None, found), key=lambda kernel: _cost(conv, kernel))
