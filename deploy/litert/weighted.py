"""Convolutions, matrix products and normalisations, and the pools that share their windows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from onnx import NodeProto

from leanbeat.deploy.graph import Quantised, attributes
from leanbeat.deploy.litert.flatbuffer import Grid, Options
from leanbeat.deploy.litert.tensors import Layout, Tensor, Tensors, refusal

SAME, VALID = 0, 1
_CHANNELS_LAST: dict[int, Layout] = {3: (0, None, 2, 1), 4: (0, 2, 3, 1)}


def channels_last(t: Tensors, node: NodeProto) -> Layout:
    rank = len(t[node.input[0]].shape)
    if rank not in _CHANNELS_LAST:
        raise refusal(node, f"of {rank} axes")
    return _CHANNELS_LAST[rank]


@dataclass(frozen=True)
class _Weights:
    values: np.ndarray  # the outputs along the first axis
    scales: np.ndarray | None  # one for each output, if the values are int8
    bias: np.ndarray


def _weights(t: Tensors, node: NodeProto, outputs_axis: int) -> _Weights:
    if any(name and name not in t.graph.constants for name in node.input[1:]):
        raise refusal(node, "with weights that are computed")
    stored = t.graph.constants[node.input[1]]
    count = (stored.values if isinstance(stored, Quantised) else stored).shape[outputs_axis]
    bias = np.zeros(count, np.float32)
    if len(node.input) > 2 and node.input[2]:
        bias += t.graph.array(node.input[2]).ravel()
    if isinstance(stored, Quantised) and stored.values.dtype == np.int8:
        scales = np.moveaxis(stored.scale, outputs_axis, 0)
        if scales.size == len(scales):
            values = np.moveaxis(stored.values, outputs_axis, 0)
            return _Weights(values, np.broadcast_to(scales.ravel(), count), bias)
    return _Weights(np.moveaxis(t.graph.array(node.input[1]), outputs_axis, 0), None, bias)


def _usable(weights: _Weights, ratio: float) -> tuple[np.ndarray, np.ndarray] | None:
    """int8 values and scales, if XNNPACK can take them: it rescales sums only by 2^-32 to 2^8.

    `ratio` is the input's scale over the output's. A channel whose weights can move no output
    may have any scale, so it gets one in that range.
    """
    values, scales = weights.values, weights.scales
    if scales is None:
        return None
    idle = ~values.reshape(len(values), -1).any(axis=1) | (scales * ratio < 2.0**-31)
    scales = np.where(idle, 2.0**-10 / ratio, scales).astype(np.float32)
    return ((values.T * ~idle).T, scales) if scales.max() * ratio < 255 else None


def _operands(
    t: Tensors, given: Tensor, weights: _Weights, result: str, depthwise: bool = False
) -> tuple[list[int], Grid | None]:
    """The input, the weights and the bias, and the result's grid. They are int8 if all can be."""
    values, scales, bias = weights.values, weights.scales, weights.bias
    grid = t.grid_after(result)
    grids: list[Grid | None] = [None, None]
    if given.grid and grid and (usable := _usable(weights, given.grid.scales[0] / grid.scales[0])):
        values, scales = usable
        steps = scales * given.grid.scales[0]
        bias = np.round(bias / steps.astype(np.float64)).clip(-(2**30), 2**30).astype(np.int32)
        grids = [Grid(tuple(scales), axis=3 if depthwise else 0), Grid(tuple(steps))]
    else:
        given, grid, values = t.on_grid(given, None), None, values.astype(np.float32)
        if scales is not None:
            values = (values.T * scales).T
    values = values.swapaxes(0, 3) if depthwise else values
    return [given.number, *map(t.file.constant, (values, bias), grids)], grid


def _as_image(weights: _Weights) -> _Weights:
    """(outputs, height, width, inputs)"""
    values = weights.values if weights.values.ndim == 4 else weights.values[:, :, None]
    return replace(weights, values=values.transpose(0, 2, 3, 1))


def _pair(node: NodeProto, name: str) -> list[int]:
    return [1, 1, *attributes(node).get(name, ())][-2:]


def _padding(t: Tensors, node: NodeProto, taps: list[int]) -> tuple[int | None, list[list[int]]]:
    """LiteRT's name for it, if it has one, and what it adds around the height and the width."""
    settings, sizes = attributes(node), t[node.input[0]].shape[2:]
    sides = zip(
        [1, *sizes][-2:],
        [1, *t.graph.shapes[node.output[0]][2:]][-2:],
        taps,
        _pair(node, "strides"),
        _pair(node, "dilations"),
        [0, 0, *settings.get("pads", ())[: len(sizes)]][-2:],
        strict=True,
    )
    pads, same = [], True
    for size, outputs, count, stride, dilation, before in sides:
        total = max(0, (outputs - 1) * stride + (count - 1) * dilation + 1 - size)
        automatic = {b"SAME_UPPER": total // 2, b"SAME_LOWER": total - total // 2}
        before = automatic.get(settings.get("auto_pad", b""), before)
        pads.append([before, max(0, total - before)])
        same = same and outputs == math.ceil(size / stride) and before == total // 2
    return VALID if not np.any(pads) else SAME if same else None, pads


def _padded(
    t: Tensors, given: Tensor, layout: Layout, pads: list[list[int]], lowest: bool = False
) -> Tensor:
    """With zeros, which XNNPACK folds into a convolution; or with the `lowest` value."""
    added = [0, 0, *map(sum, pads[4 - len(given.shape) :])]
    shape = tuple(side + more for side, more in zip(given.shape, added, strict=True))
    inputs = [given.number, t.file.integers([[0, 0], *pads, [0, 0]])]
    if not lowest:
        return t.compute("PAD", inputs, shape, layout, given.grid)
    value = np.array(-128, np.int8) if given.grid else np.array(-np.inf, np.float32)
    inputs.append(t.file.constant(value, given.grid))
    return t.compute("PADV2", inputs, shape, layout, given.grid)


def _steps(node: NodeProto) -> dict[str, int]:
    return dict(zip(("strideH", "strideW"), _pair(node, "strides"), strict=True))


def conv(t: Tensors, node: NodeProto) -> None:
    layout, weights = channels_last(t, node), _as_image(_weights(t, node, 0))
    given, (result, activation) = t.taken(node.input[0], layout, True), t.with_relu(node)
    if weights.scales is None or not t.grid_after(result):
        given = t.on_grid(given, None)
    padding, pads = _padding(t, node, list(weights.values.shape[1:3]))
    if padding is None:
        given, padding = _padded(t, given, layout, pads), VALID
    settings = {"padding": padding, "fusedActivationFunction": activation, **_steps(node)}
    settings["dilationHFactor"], settings["dilationWFactor"] = _pair(node, "dilations")
    groups = attributes(node).get("group", 1)
    depthwise = 1 < groups == given.shape[1]
    operator, options = "CONV_2D", Options("Conv2D", settings)
    if depthwise:
        settings["depthMultiplier"] = len(weights.bias) // groups
        operator, options = "DEPTHWISE_CONV_2D", Options("DepthwiseConv2D", settings)
    inputs, grid = _operands(t, given, weights, result, depthwise)
    t.named[result] = t.compute(operator, inputs, t.graph.shapes[result], layout, grid, options)


def conv_transpose(t: Tensors, node: NodeProto) -> None:
    layout, weights = channels_last(t, node), _as_image(_weights(t, node, 1))
    given, result = t.taken(node.input[0], layout, True), node.output[0]
    shape, strides = t.graph.shapes[result], np.array(_pair(node, "strides"))
    stored = [1 if axis is None else shape[axis] for axis in layout]
    spare = weights.values.shape[1:3] - strides
    cut = given.stored[1:3] * strides + spare - stored[1:3]
    before = [0, 0, *attributes(node).get("pads", ())[: len(shape) - 2]][-2:]
    if (
        attributes(node).get("group", 1) > 1
        or _pair(node, "dilations") != [1, 1]
        or (cut.any() and (cut != spare).any())
        or (cut // 2 != before).any()
    ):
        raise refusal(node, "with groups, dilation or uneven padding")
    (number, taps, bias), grid = _operands(t, given, weights, result)
    options = Options("TransposeConv", {"padding": SAME if cut.any() else VALID, **_steps(node)})
    inputs = [t.file.integers(stored), taps, number, bias]
    t.named[result] = t.compute("TRANSPOSE_CONV", inputs, shape, layout, grid, options)


def _after_relu(t: Tensors, name: str) -> bool:
    maker, grid = t.graph.makers.get(name), t[name].grid
    return grid.zero == -128 if grid else maker is not None and maker.op_type == "Relu"


def pool(t: Tensors, node: NodeProto) -> None:
    layout, largest = channels_last(t, node), node.op_type == "MaxPool"
    given, taps = t.taken(node.input[0], layout, largest), _pair(node, "kernel_shape")
    padding, pads = _padding(t, node, taps)
    counts_zeros = attributes(node).get("count_include_pad") and padding != VALID
    if _pair(node, "dilations") != [1, 1] or (counts_zeros and attributes(node).get("ceil_mode")):
        raise refusal(node, "with dilation, or with ceil_mode and counted padding,")
    if padding is None and not largest and not counts_zeros:
        raise refusal(node, "with uneven padding that is not counted")
    if padding is None or counts_zeros:
        lowest = largest and not _after_relu(t, node.input[0])
        given, padding = _padded(t, given, layout, pads, lowest), VALID
    settings = {"padding": padding, "filterHeight": taps[0], "filterWidth": taps[1], **_steps(node)}
    operator, shape = (
        "MAX_POOL_2D" if largest else "AVERAGE_POOL_2D",
        t.graph.shapes[node.output[0]],
    )
    options = Options("Pool2D", settings)
    t.named[node.output[0]] = t.compute(operator, [given], shape, layout, given.grid, options)


def batch_norm(t: Tensors, node: NodeProto) -> None:
    """As a depthwise convolution of one tap: one pass over the values, in int8 as in float32."""
    gain, shift, mean, variance = (t.graph.array(name) for name in node.input[1:])
    gain = gain / np.sqrt(variance + np.float32(attributes(node).get("epsilon", 1e-5)))
    layout = (0, None, None, 1) if len(t[node.input[0]].shape) == 2 else channels_last(t, node)
    given, (result, activation) = t.taken(node.input[0], layout, True), t.with_relu(node)
    bias = (shift - mean * gain).astype(np.float32)
    weights = _Weights(gain.reshape(-1, 1, 1, 1), None, bias)
    if given.grid and t.grid_after(result):
        # A gain near zero gets a scale on which its bias still fits in 32 bits.
        least = np.maximum(np.abs(bias) / given.grid.scales[0] / 2**30, 1e-7)
        scales = np.maximum(np.abs(gain) / 127, least).astype(np.float32)
        values = np.round(gain / scales).astype(np.int8).reshape(-1, 1, 1, 1)
        weights = _Weights(values, scales, bias)
    inputs, grid = _operands(t, given, weights, result, depthwise=True)
    settings = {"padding": VALID, "strideH": 1, "strideW": 1, "depthMultiplier": 1}
    options = Options("DepthwiseConv2D", settings | {"fusedActivationFunction": activation})
    t.named[result] = t.compute("DEPTHWISE_CONV_2D", inputs, given.shape, layout, grid, options)


def is_linear_layer(t: Tensors, node: NodeProto) -> bool:
    weight = t.graph.constants.get(node.input[1]) if node.op_type in ("Gemm", "MatMul") else None
    values = weight.values if isinstance(weight, Quantised) else weight
    return values is not None and values.ndim == 2


def product(t: Tensors, node: NodeProto) -> None:
    settings = attributes(node)
    if settings.get("transA") or (settings.get("alpha", 1), settings.get("beta", 1)) != (1, 1):
        raise refusal(node, "with transA, alpha or beta")
    if not is_linear_layer(t, node):
        _product_of_activations(t, node)
        return
    weights = _weights(t, node, 0 if settings.get("transB") else 1)
    (result, activation), given = t.with_relu(node), t[node.input[0]]
    if given.columns:
        weights = replace(weights, values=weights.values[:, given.columns])
    inputs, grid = _operands(t, t.arranged(given, given.plain), weights, result)
    options = Options(
        "FullyConnected", {"fusedActivationFunction": activation, "keepNumDims": True}
    )
    shape = (*given.shape[:-1], len(weights.bias))
    t.named[result] = t.compute("FULLY_CONNECTED", inputs, shape, given.plain, grid, options)


def _product_of_activations(t: Tensors, node: NodeProto) -> None:
    factors = [t[name] for name in node.input]
    if node.op_type == "Gemm" or min(len(own.shape) for own in factors) < 2:
        raise refusal(node, "of these operands")
    inputs = [t.on_grid(t.arranged(own, own.plain), None) for own in factors]
    shape, options = t.graph.shapes[node.output[0]], Options("BatchMatMul", {})
    layout = range(len(shape))
    t.named[node.output[0]] = t.compute("BATCH_MATMUL", inputs, shape, layout, None, options)
