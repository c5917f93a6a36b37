"""Convolutions and linear layers."""

from __future__ import annotations

from typing import Any

import numpy as np

from leanbeat.deploy.graph import Quantised
from leanbeat.deploy.native.builder import Builder, Value, constant
from leanbeat.deploy.native.layer import Window
from leanbeat.deploy.native.node import Lowering, Node
from leanbeat.deploy.native.sizes import Dim, Size, Unsupported, product
from leanbeat.train.taps import dead_taps

MAX_STEP = 1 << 10  # as in check_layers.h


def sliding(node: Node, taps: int) -> tuple[Window, Dim]:
    """The window of a convolution or a pooling, and the length of its output."""
    shape, options = node.value().shape, node.attributes
    if len(shape) != 3:
        raise Unsupported("in more than one dimension")
    if shape[0] != 1:
        raise Unsupported("over several rows of one beat")
    [stride], [dilation] = (options.get(key, [1]) for key in ("strides", "dilations"))
    if max(stride, dilation) > MAX_STEP:
        raise Unsupported(f"with a stride or dilation above {MAX_STEP}")
    (left, right), reach = options.get("pads", [0, 0]), (taps - 1) * dilation
    mode = options.get("auto_pad", b"NOTSET")
    if isinstance(shape[2], Size) and not (mode.startswith(b"SAME") or options.get("ceil_mode")):
        length = (shape[2] + (left + right - reach - 1)) // stride + 1
        return Window(taps, stride, dilation, left), length
    samples, length = int(shape[2]), int(node.shape()[2])
    if mode.startswith(b"SAME"):
        left = (max(0, (length - 1) * stride + reach + 1 - samples) + (mode == b"SAME_LOWER")) // 2
    return Window(taps, stride, dilation, left), length


def weights_of(node: Node, index: int, axis: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """int8 with a scale for each place on the outputs' `axis`, or float32 with scales of 1."""
    stored = node.stored(index)
    if isinstance(stored, Quantised):
        values, scale = stored.values, stored.scale
        if scale.size == scale.shape[axis] and values.min() >= -128 and values.max() <= 127:
            scale = np.broadcast_to(scale.ravel(), values.shape[axis])
            return values.astype(np.int8, copy=False), scale
    real = node.constant(index).astype(np.float32, copy=False)
    return real, np.ones(real.shape[axis])


def convolve(
    build: Builder, x: Value, weights: np.ndarray, affine: Any, window: Window, length: Dim
) -> Value:
    """x (1, channels, samples). `affine` is a scale and a shift."""
    if weights.shape[1] != x.shape[1]:
        raise Unsupported("whose weights do not fit its input")
    rows = np.array([np.broadcast_to(np.ravel(row), len(weights)) for row in affine], np.float64)
    shape = (1, len(weights), length)
    return build.add("conv", build.tensor(x), shape, window=window, weights=weights, affine=rows)


def project(build: Builder, x: Value, weights: np.ndarray, affine: Any) -> Value:
    """x (..., features) times weights (outputs, features)."""
    rows = product(x.shape[:-1])
    columns = build.transpose(x.view(1, rows, x.shape[-1]), (0, 2, 1))
    result = convolve(build, columns, weights[:, :, None], affine, Window(), rows)
    return build.transpose(result, (0, 2, 1)).view(*x.shape[:-1], len(weights))


def _conv(node: Node) -> Value:
    x, (weights, scale) = node.value(), weights_of(node, 1)
    taps = weights.shape[2]
    window, length = sliding(node, taps)
    stride, dilation, padding = window.stride, window.dilation, window.padding
    if not isinstance(x.shape[2], Size):
        left, right = dead_taps(x.shape[2], int(length), taps, stride, padding, dilation)
        left = min(left, padding // dilation)
        if left + right < taps:
            weights = weights[:, :, left : taps - right]
            window = Window(taps - left - right, stride, dilation, padding - left * dilation)
    groups = node.attributes.get("group", 1)
    if weights.shape[1] * groups != x.shape[1] or len(weights) % groups:
        raise Unsupported("whose weights do not fit its input")
    if groups > 1:  # a grouped convolution is a sparse one
        grouped = weights.reshape(groups, -1, *weights.shape[1:])
        spread = np.zeros((*grouped.shape[:2], groups, *grouped.shape[2:]), weights.dtype)
        spread[np.arange(groups), :, np.arange(groups)] = grouped
        weights = spread.reshape(len(weights), -1, weights.shape[2])
    return convolve(node.build, x, weights, (scale, node.constant(2, 0)), window, length)


def _linear(node: Node) -> Value:
    by_rows = node.attributes.get("transB")
    weights, scale = weights_of(node, 1, 0 if by_rows else -1)
    if node.attributes.get("transA") or weights.ndim != 2:
        raise Unsupported("that is not (..., features) times a matrix")
    scale = scale * node.attributes.get("alpha", 1)
    shift = node.constant(2, 0) * node.attributes.get("beta", 1)
    by_row = shift.size > shift.shape[-1] if shift.ndim else False
    affine = (scale, 0 if by_row else shift)
    result = project(node.build, node.value(), weights if by_rows else weights.T, affine)
    return node.build.combine("add", result, constant(shift)) if by_row else result


OPERATORS: dict[str, Lowering] = {"Conv": _conv, "Gemm": _linear, "MatMul": _linear}
