"""Choosing a convolution's kernel, from its shape, its density and the CPU to be run on."""

from __future__ import annotations

import numpy as np

from deploy.native import layouts
from deploy.native.layer import Layer
from deploy.native.layouts import Kernel

# A sparse kernel is chosen below this share of the dense one's work. Long tiles fill its
# vectors from one load; short ones need a load for every weight.
SPARSE_BELOW_LONG, SPARSE_BELOW_SHORT, LONG_TILE = 0.6, 1 / 3, 16
# The block kernel is chosen below this share of the dense one's work, if its blocks are so full.
BLOCKS_BELOW, FILL = 0.85, 0.45
INTEGER_TILE = 8  # shorter tiles are bound by those loads, and gain nothing from integers


def choose_kernel(layer: Layer, weights: np.ndarray, kernels: str) -> Kernel:
    """`kernels` is the best set that the CPU to be run on has."""
    tile = min(layouts.MAX_TILE, 1 << (layer.output.length - 1).bit_length())
    while tile > 1 and layouts.stage_size(layer, tile) > layouts.INDEX_LIMIT:
        tile //= 2
    dense_work = layouts.round_up(len(weights), layouts.BLOCK) * weights[0].size
    below = SPARSE_BELOW_LONG if tile >= LONG_TILE else SPARSE_BELOW_SHORT
    indexable = max(layouts.stage_size(layer, tile), len(weights)) <= layouts.INDEX_LIMIT
    block_work = layouts.BLOCK * np.count_nonzero(layouts.filled_blocks(weights))
    if indexable and 0 < block_work < min(
        BLOCKS_BELOW * dense_work, np.count_nonzero(weights) / FILL
    ):
        return layouts.blocks(layer, weights, tile)
    if not indexable or np.count_nonzero(weights) >= below * dense_work:
        return layouts.dense(layer, weights, tile)
    integer = weights.dtype == np.int8 and layer.input.grid is not None
    # The lookup kernel transposes its input and output, which does not pay on longer layers.
    short = layer.output.length <= layouts.LOOKUP_TILE and layer.window.dilation == 1
    if integer and short and kernels.startswith("avx512"):
        return layouts.lookup(layer, weights)
    return layouts.sliced(
        "integer" if integer and tile >= INTEGER_TILE else "sparse", layer, weights, tile
    )
