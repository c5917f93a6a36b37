"""Choosing a convolution's kernel, and laying its weights out for it (see runtime/geometry.h)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deploy.native.layer import Layer

MAX_TILE = 64
BLOCK = 16
INDEX_LIMIT = 0xFFFF  # places in the stage, rows and steps are uint16
# The sparse kernel is chosen below this share of the dense one's work. Long tiles fill its
# vectors from one load; short ones need a load for every weight.
SPARSE_BELOW_LONG, SPARSE_BELOW_SHORT, LONG_TILE = 0.6, 1 / 3, 16


@dataclass(frozen=True)
class Kernel:
    op: str  # "sparse" or "dense"
    tile: int
    stage: int  # floats
    arrays: dict[str, np.ndarray]  # by their field of lb_layer
    multiply_adds: int  # for one beat, with those on the zeros that pad slices, blocks and tiles


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _lines(layer: Layer, tile: int) -> tuple[int, int]:
    """lb_phases and lb_pitch."""
    reach = (layer.window.taps - 1) * layer.window.dilation
    return min(layer.window.stride, reach + 1), tile + reach // layer.window.stride


def _stage_size(layer: Layer, tile: int) -> int:
    phases, pitch = _lines(layer, tile)
    return layer.input.channels * phases * pitch


def _kernel(op: str, layer: Layer, tile: int, arrays: dict[str, np.ndarray]) -> Kernel:
    work = arrays["values"].size * _round_up(layer.output.length, tile)
    return Kernel(op, tile, _stage_size(layer, tile), arrays, work)


def _dense(layer: Layer, weights: np.ndarray, tile: int) -> Kernel:
    padded = np.pad(weights, ((0, -len(weights) % BLOCK), (0, 0), (0, 0)))
    blocks = padded.reshape(-1, BLOCK, *weights.shape[1:])
    return _kernel("dense", layer, tile, {"values": blocks.transpose(0, 3, 2, 1)})


def _sparse(layer: Layer, weights: np.ndarray, tile: int) -> Kernel:
    height = min(8, MAX_TILE // tile)
    counts = np.count_nonzero(weights, axis=(1, 2))
    rows = np.argsort(-counts, kind="stable")
    counts, weights = counts[rows], weights[rows]
    steps = counts[::height]

    row, channel, tap = np.nonzero(weights)
    step = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    entry = ((np.cumsum(steps) - steps)[row // height] + step) * height + row % height
    phases, pitch = _lines(layer, tile)
    shift, phase = np.divmod(tap * layer.window.dilation, layer.window.stride)
    index = np.zeros(steps.sum() * height, "<u2")
    values = np.zeros(len(index), weights.dtype)
    index[entry] = (channel * phases + phase) * pitch + shift
    values[entry] = weights[row, channel, tap]
    arrays = {"rows": rows.astype("<u2"), "steps": steps.astype("<u2")}
    return _kernel("sparse", layer, tile, arrays | {"index": index, "values": values})


def choose_kernel(layer: Layer, weights: np.ndarray) -> Kernel:
    tile = min(MAX_TILE, 1 << (layer.output.length - 1).bit_length())
    while tile > 1 and _stage_size(layer, tile) > INDEX_LIMIT:
        tile //= 2
    dense_work = _round_up(len(weights), BLOCK) * weights[0].size
    below = SPARSE_BELOW_LONG if tile >= LONG_TILE else SPARSE_BELOW_SHORT
    indexable = max(_stage_size(layer, tile), len(weights)) <= INDEX_LIMIT
    if indexable and np.count_nonzero(weights) < below * dense_work:
        return _sparse(layer, weights, tile)
    return _dense(layer, weights, tile)
