"""Pooling, reductions, and what is made of them: softmax and normalisations."""

from __future__ import annotations

import numpy as np

from leanbeat.deploy.native.builder import Value
from leanbeat.deploy.native.node import Lowering, Node
from leanbeat.deploy.native.operators.weighted import sliding
from leanbeat.deploy.native.sizes import Size, Unsupported, product


def _pool(node: Node) -> Value:
    x, build, [taps, *_] = node.value(), node.build, node.attributes["kernel_shape"]
    window, length = sliding(node, taps)
    shape = (*x.shape[:2], length)
    if node.op == "MaxPool":
        if x.shape[2] == length == 1:
            return x
        return build.add("max_pool", build.tensor(x), shape, window=window)
    mean = build.add("mean_pool", build.tensor(x), shape, window=window)
    counted, pads = node.attributes.get("count_include_pad"), node.attributes.get("pads", [0, 0])
    if isinstance(length, Size) and (counted or not any(pads)):
        return mean
    # The engine divides by all the taps, and ONNX only by those that it counts.
    places = window.stride * np.arange(int(length))[:, None] + window.dilation * np.arange(taps)
    end = window.padding + int(x.shape[2])
    if counted:
        inside = places < (end + pads[1] if node.attributes.get("ceil_mode") else np.inf)
    else:
        inside = (places >= window.padding) & (places < end)
    return mean if inside.all() else build.affine(mean, taps / inside.sum(axis=1).clip(1))


def _reduce(node: Node) -> Value:
    x, build, rank = node.value(), node.build, len(node.value().shape)
    every = () if node.attributes.get("noop_with_empty_axes") else range(rank)
    named = range(2, rank) if node.op.startswith("Global") else node.sizes(1, "axes") or every
    axes = [int(axis) % rank for axis in named]
    if node.op == "ReduceMin":
        result = build.affine(build.reduce("largest", build.affine(x, -1), axes), -1)
    else:
        op = "largest" if "Max" in node.op else "sum" if "Sum" in node.op else "mean"
        result = build.reduce(op, x, axes)
    if node.attributes.get("keepdims", 1):
        return result
    return result.view(*(side for axis, side in enumerate(x.shape) if axis not in axes))


def _top(node: Node) -> Value:
    x, build, axis = node.value(), node.build, node.axis(-1)
    [kept] = map(int, node.sizes(1, "k"))
    if node.attributes.get("largest", 1):
        return build.along("top", x, axis, kept)
    return build.affine(build.along("top", build.affine(x, -1), axis, kept), -1)


def _softmax(node: Node) -> Value:
    x, build = node.value(), node.build
    axes = [node.axis(-1)] if node.graph.opset >= 13 else range(node.axis(1), len(x.shape))
    x = build.combine("subtract", x, build.reduce("largest", x, axes))
    powers = build.map(x, function="exp")
    total = build.reduce("sum", powers, axes)
    if node.op == "Softmax":
        return build.combine("divide", powers, total)
    return build.combine("subtract", x, build.map(total, function="log"))


def _normalise(node: Node) -> Value:
    x, build = node.value(), node.build
    by_channel = node.op == "InstanceNormalization"
    first = 2 if by_channel else node.axis(-1)
    rows = x.view(1, product(x.shape[:first]), product(x.shape[first:]))
    centred = build.combine("subtract", rows, build.reduce("mean", rows, [2]))
    variance = build.reduce("mean", build.combine("multiply", centred, centred), [2])
    variance = build.affine(variance, 1, node.attributes.get("epsilon", 1e-5))
    scaled = build.combine("divide", centred, build.map(variance, function="sqrt")).view(*x.shape)
    gain, bias = node.constant(1), node.constant(2, 0.0)
    if by_channel:
        gain, bias = (row.reshape(-1, *[1] * (len(x.shape) - 2)) for row in (gain, bias))
    return build.affine(scaled, gain, bias)


def _batch_norm(node: Node) -> Value:
    if node.attributes.get("training_mode"):
        raise Unsupported("in training mode")
    x = node.value()
    gain, bias, mean, variance = (
        node.constant(i).astype(np.float64).reshape(-1, *[1] * (len(x.shape) - 2))
        for i in range(1, 5)
    )
    scale = gain / np.sqrt(variance + node.attributes.get("epsilon", 1e-5))
    return node.build.affine(x, scale, bias - mean * scale)


OPERATORS: dict[str, Lowering] = {
    **dict.fromkeys(("MaxPool", "AveragePool"), _pool),
    **dict.fromkeys(("GlobalMaxPool", "GlobalAveragePool"), _reduce),
    **dict.fromkeys(("ReduceMax", "ReduceMin", "ReduceMean", "ReduceSum"), _reduce),
    **dict.fromkeys(("Softmax", "LogSoftmax"), _softmax),
    **dict.fromkeys(("LayerNormalization", "InstanceNormalization"), _normalise),
    "BatchNormalization": _batch_norm,
    "TopK": _top,
}
