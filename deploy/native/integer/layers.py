"""Each kind of integer layer, from its real numbers (see runtime/integer/layer.h)."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from leanbeat.deploy.native.integer import choice
from leanbeat.deploy.native.integer.kernel import Convolution, Kernel
from leanbeat.deploy.native.layer import Bounds, Grid, IntLayer, Layer, Piece, Tensor, Window
from leanbeat.deploy.native.sizes import Size, largest, usual

_FLOAT_MAX = float(np.finfo(np.float32).max)
_LEAST_SCALE = 2.0**-20  # below this a bias could not reach across int8's range


class OutOfRange(Exception):
    """The layer's numbers do not fit the engine's integers."""


def grid_of(tensor: Tensor) -> Grid:
    assert tensor.grid is not None
    return tensor.grid


def _layer(name: str, op: str, x: Tensor, out: Tensor, bounds: Bounds) -> IntLayer:
    low, high = grid_of(out).rounded(np.array(bounds)).tolist() if out.int8 else (-128, 127)
    return IntLayer(name, op, x, out, low=low, high=high)


def quantise(name: str, x: Tensor, out: Tensor, bounds: Bounds, piece: Piece | None) -> IntLayer:
    arrays = {"values": np.array([1 / grid_of(out).scale], "<f4")}
    return replace(_layer(name, "quantise", x, out, bounds), arrays=arrays, piece=piece)


def dequantise(name: str, x: Tensor, out: Tensor) -> IntLayer:
    arrays = {"values": np.array([grid_of(x).scale], "<f4")}
    return IntLayer(name, "dequantise", x, out, arrays=arrays)


def table(name: str, x: Tensor, out: Tensor, reals: np.ndarray) -> IntLayer:
    """`reals` is the result for each int8 input, from -128 up."""
    return IntLayer(name, "int_table", x, out, arrays={"values": grid_of(out).rounded(reals)})


def copy(name: str, x: Tensor, out: Tensor, runs: np.ndarray) -> IntLayer:
    """`runs` has a row for each lb_runs."""
    return IntLayer(name, "int_copy", x, out, Window(len(runs)), arrays={"values": runs})


def _fixed_point(gains: np.ndarray) -> tuple[np.ndarray, int]:
    """As int16, and the shift that they are scaled by."""
    most = float(np.abs(gains).max())
    if not most < 32767:
        raise OutOfRange
    shift = min(20, math.floor(math.log2(32767 / max(most, 1e-9))))
    # Rounding the gains must cost less than rounding the input, or the output, does already.
    if 2.0 ** (7 - shift) > max(1.0, float(np.median(np.abs(gains)))):
        raise OutOfRange
    return np.rint(gains * 2**shift).astype(np.int64), shift


def _offset(real: np.ndarray | float, out: Grid, shift: int) -> np.ndarray:
    """With the half that makes the shift round. It is cut where every result saturates anyway."""
    steps = (real / out.scale + out.zero + 0.5) * 2**shift
    return np.rint(np.clip(steps, -(2**30), 2**30)).astype(np.int64)


def affine(
    name: str, x: Tensor, out: Tensor, line: np.ndarray, bounds: Bounds, piece: Piece | None = None
) -> IntLayer:
    """`line` is (2, channels): a scale and a shift."""
    source, to = grid_of(x), grid_of(out)
    scales, shift = _fixed_point(line[0] * source.scale / to.scale)
    bias = _offset(line[1], to, shift) - scales * source.zero
    arrays = {"scales": scales.astype("<i2"), "bias": bias.astype("<i4")}
    layer = _layer(name, "int_affine", x, out, bounds)
    return replace(layer, arrays=arrays, shift=shift, piece=piece)


def add(name: str, x: Tensor, other: Tensor, out: Tensor, bounds: Bounds) -> IntLayer:
    first, second, to = grid_of(x), grid_of(other), grid_of(out)
    (a, b), shift = _fixed_point(np.array([first.scale, second.scale]) / to.scale)
    offset = _offset(0.0, to, shift) - a * first.zero - b * second.zero
    arrays = {"values": np.array([a, b, offset], "<i4")}
    layer = _layer(name, "int_add", x, out, bounds)
    return replace(layer, residual=other, arrays=arrays, shift=shift)


def _with_sums_scaled(
    weights: np.ndarray, gains: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """For outputs of gains * sums + offsets, in steps: the weights, bias, scales and shift."""
    gains = np.where(weights.any(axis=(1, 2)), gains, 0.0)
    if not np.isfinite(gains + offsets).all():
        raise OutOfRange
    shift = max(0, math.frexp(2.001 * float(np.abs(gains).max()))[1])
    least = _LEAST_SCALE * 2**shift
    if (faint := np.abs(gains) < least).any():
        share = np.where(faint, gains / least, 1.0)
        weights = np.rint(weights * share[:, None, None].astype(np.float32)).astype(np.int8)
        gains = np.where(faint, least, gains)
    scales = np.rint(gains * 2.0 ** (32 - shift))
    gains = scales / 2.0 ** (32 - shift)
    reach = 255 * np.abs(weights, dtype=np.int16).sum(axis=(1, 2), dtype=np.int64)
    saturating = reach + 256 / np.abs(gains)
    bias = np.rint(np.clip(offsets / gains, -saturating, saturating)).astype(np.int64)
    if shift > 8 or (reach + np.abs(bias)).max() >= 2 ** (31 - shift):
        raise OutOfRange
    return weights, bias, scales.astype("<i4"), shift


def _depthwise(weights: np.ndarray, out_length: int) -> Kernel:
    """weights (channels, taps, 1)"""
    arrays = {} if (weights == 1).all() else {"values": weights[:, :, 0].T}
    return Kernel("int_depthwise", arrays, 0, weights.size * out_length)


def convolution(layer: Layer, x: Tensor, out: Tensor, kernels: str, longest: int) -> IntLayer:
    """`layer` has int8 weights, an affine and bounds. `out` may be floats."""
    assert layer.weights is not None and layer.affine is not None
    source, weights, alone = grid_of(x), layer.weights.swapaxes(1, 2), layer.depthwise
    if alone and layer.weights.shape[1] > 1:
        weights = np.diagonal(layer.weights).T[:, :, None]
    gains, offsets, shift = layer.affine[0] * source.scale, layer.affine[1], 0
    if out.int8:
        step = grid_of(out).scale
        weights, bias, scales, shift = _with_sums_scaled(weights, gains / step, offsets / step)
    else:
        if 255 * np.abs(weights, dtype=np.int16).sum(axis=(1, 2), dtype=np.int64).max() >= 2**31:
            raise OutOfRange
        bias, scales = np.zeros(len(weights), np.int64), np.array([gains, offsets], "<f4")

    lengths = largest(x.length, longest), largest(out.length, longest)
    free = isinstance(x.length, Size)
    conv = Convolution(weights, layer.window, *lengths, free, source.zero, not out.int8)
    kernel = _depthwise(weights, conv.out_length) if alone else choice.choose(conv, kernels)
    bias = bias - source.zero * weights.sum(axis=(1, 2), dtype=np.int64) + kernel.owed
    if kernel.order is not None:
        bias, scales = bias[kernel.order], scales[..., kernel.order]
    if not out.int8:
        scales = np.append(scales, np.clip(layer.bounds, -_FLOAT_MAX, _FLOAT_MAX)).astype("<f4")
    return replace(
        _layer(layer.name, kernel.op, x, out, layer.bounds),
        window=layer.window,
        arrays={"bias": bias.astype("<i4"), "scales": scales, **kernel.arrays},
        shift=shift,
        tile=kernel.tile,
        span=kernel.span,
        stage_bytes=kernel.stage_bytes,
        overlays=kernel.overlays,
        multiply_adds=kernel.products * usual(out.length) // conv.out_length,
    )
