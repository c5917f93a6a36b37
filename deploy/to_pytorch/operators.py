"""The table of ONNX operators that come into PyTorch, and those of them that have no weights."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import nn

from leanbeat.deploy.to_pytorch import weighted
from leanbeat.deploy.to_pytorch.builder import Node, Value

_UNARY = "Abs Cos Erf Exp Log Neg Reciprocal Relu Sigmoid Sin Sqrt Tanh".split()  # noqa: SIM905
_BINARY = {"Add": "add", "Sum": "add", "Sub": "sub", "Mul": "mul", "Div": "truediv", "Pow": "pow"}
_REDUCTIONS = {"ReduceMean": "mean", "ReduceSum": "sum", "ReduceMax": "amax", "ReduceMin": "amin"}
_ACTIVATIONS: dict[str, Callable[[Node], nn.Module]] = {
    "LeakyRelu": lambda node: nn.LeakyReLU(node.get("alpha", 0.01)),
    "Elu": lambda node: nn.ELU(node.get("alpha", 1.0)),
    "Selu": lambda node: nn.SELU(),
    "Gelu": lambda node: nn.GELU(node.get("approximate", "none")),
    "HardSwish": lambda node: nn.Hardswish(),
    "Mish": lambda node: nn.Mish(),
    "Softplus": lambda node: nn.Softplus(),
    "Softsign": lambda node: nn.Softsign(),
    "Softmax": lambda node: nn.Softmax(node.get("axis", -1)),
    "LogSoftmax": lambda node: nn.LogSoftmax(node.get("axis", -1)),
}


def _values(node: Node) -> list[Value]:
    return [node.value(index) for index in range(len(node.proto.input))]


def _arithmetic(node: Node) -> Value:
    if node.proto.output[0] in node.build.absorbed:
        return node.build.values[node.build.absorbed[node.proto.output[0]]]
    operands: list[Any] = [
        node.array(index).item()
        if node.is_constant(index) and node.array(index).shape in ((), (1,))
        else node.value(index)
        for index in range(len(node.proto.input))
    ]
    return reduce(lambda a, b: node.call(f"operator.{_BINARY[node.op]}", a, b), operands)


def _extreme(node: Node) -> Value:
    return reduce(lambda a, b: node.call(f"torch.{node.op.lower()}imum", a, b), _values(node))


def _clip(node: Node) -> Value:
    low, high = (None if own is None else own.item() for own in map(node.array, (1, 2)))
    return node.call("torch.clamp", node.x, low, high)


def _hard_sigmoid(node: Node) -> Value:
    scaled = node.call("operator.mul", node.x, node.get("alpha", 0.2))
    return node.call("torch.clamp", node.call("operator.add", scaled, node.get("beta", 0.5)), 0, 1)


def _prelu(node: Node) -> Value:
    slopes, x = node.array(1), node.x
    if slopes.size == 1 or slopes.shape[::-1][len(x.shape) - 2 :][:1] == (slopes.size,):
        return node.layer(nn.PReLU(slopes.size), x, weight=slopes)
    below = node.call("operator.mul", node.call("torch.clamp", x, None, 0), node.value(1))
    return node.call("operator.add", node.call("torch.relu", x), below)


def _reduce(node: Node) -> Value:
    axes = node.numbers(1, "axes") or list(range(len(node.x.shape)))
    return node.call(f"torch.{_REDUCTIONS[node.op]}", node.x, axes, bool(node.get("keepdims", 1)))


def _global_pool(node: Node) -> Value:
    function = "torch.amax" if "Max" in node.op else "torch.mean"
    return node.call(function, node.x, list(range(2, len(node.x.shape))), True)


def _growing_axis(x: Value, shape: list[int], batch: int) -> int:
    """The axis of `shape` that grows with the batch, when `x` is reshaped to it."""

    def holds_whole_windows(axis: int) -> bool:
        doubled = x.double.reshape(*shape[:axis], -1, *shape[axis + 1 :])
        first, scale = doubled.narrow(axis, 0, shape[axis]), float(x.single.abs().max())
        return torch.allclose(first, x.single.reshape(shape), atol=1e-4 * scale)

    axes = [axis for axis in range(len(shape)) if holds_whole_windows(axis)]
    likely = [axis for axis in axes if shape[axis] == batch]
    return next(iter(likely + [axis for axis in axes if axis < len(shape) - 1]), 0)


def _reshape(node: Node) -> Value:
    """Where it can, without naming a width, which would keep the channels from being pruned."""
    x, batch = node.x, node.build.graph.batch
    if node.op == "Flatten":
        shape = [math.prod(x.shape[: node.get("axis", 1)]), -1]
    else:
        shape = [side or x.shape[axis] for axis, side in enumerate(node.numbers(1))]
    shape = list(x.single.reshape(shape).shape)
    axis, wide = _growing_axis(x, shape, batch), [side > 1 for side in shape[1:]]
    if axis == x.batch_axis == 0 and shape[0] == x.shape[0] and sum(wide) == 1:
        y = node.call("torch.flatten", x, 1)
        if x.place in node.build.transposed:
            node.build.transposed[y.place] = node.build.transposed[x.place]
        for place in range(1, len(shape)):
            y = y if shape[place] > 1 else node.call("torch.unsqueeze", y, place)
        return y
    return node.call("torch.reshape", x, (*shape[:axis], -1, *shape[axis + 1 :]))


def _squeeze(node: Node) -> Value:
    x = node.x
    ones = [axis for axis, side in enumerate(x.double.shape) if side == 1]
    for axis in sorted(own % len(x.shape) for own in node.numbers(1, "axes") or ones)[::-1]:
        x = node.call("torch.squeeze", x, axis)
    return x


def _unsqueeze(node: Node) -> Value:
    x, axes = node.x, node.numbers(1, "axes")
    for axis in sorted(own % (len(x.shape) + len(axes)) for own in axes):
        x = node.call("torch.unsqueeze", x, axis)
    return x


def _transpose(node: Node) -> Value:
    order = node.get("perm") or list(range(len(node.x.shape)))[::-1]
    y = node.call("torch.permute", node.x, order)
    node.build.transposed[y.place] = node.x, order
    return y


def _concat(node: Node) -> Value:
    """A constant among its inputs, such as a class token, is repeated for every window."""
    values = _values(node)
    first = next(own for index, own in enumerate(values) if not node.is_constant(index))
    for index in filter(node.is_constant, range(len(values))):
        axis = first.batch_axis
        sides: list[Any] = [-1] * len(first.shape)
        sides[axis] = node.call("tensor.size", first, axis)
        one = node.build.constant(node.array(index).take([0], axis))
        values[index] = node.call("tensor.expand", one, sides)
    return node.call("torch.cat", values, node.get("axis"))


def _along(node: Node, x: Value, axis: int, index: Any) -> Value:
    return node.call("operator.getitem", x, (*[slice(None)] * (axis % len(x.shape)), index))


def _slice(node: Node) -> Value:
    x, starts, ends = node.x, node.numbers(1), node.numbers(2)
    axes, steps = node.numbers(3) or range(len(starts)), node.numbers(4) or [1] * len(starts)
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        length = x.shape[axis]
        places = range(length)[start:end:step]
        if step < 0:
            x = node.call("torch.flip", x, [axis])
            places = range(length - 1 - places.start, length - 1 - places.stop, -step)
        if len(places) < length:
            x = _along(node, x, axis, slice(places.start, places.stop, places.step))
    return x


def _gather(node: Node) -> Value:
    index = node.value(1) if node.array(1).ndim else node.array(1).item()
    return _along(node, node.x, node.get("axis", 0), index)


def _split(node: Node) -> list[Value]:
    axis, count = node.get("axis", 0), len(node.proto.output)
    sizes = node.numbers(1, "split") or math.ceil(node.x.shape[axis] / count)
    parts = node.call("torch.split", node.x, sizes, axis)
    return [node.call("operator.getitem", parts, index) for index in range(count)]


def _expand(node: Node) -> Value:
    x = node.x
    shape = np.broadcast_shapes(x.shape, tuple(node.numbers(1)))
    had = (0,) * (len(shape) - len(x.shape)) + x.shape
    sides = [-1 if side == own else side for side, own in zip(shape, had, strict=True)]
    return node.call("tensor.expand", x, sides)


def _pad(node: Node) -> Value:
    rank, pads = len(node.x.shape), node.numbers(1)
    before, after = [0] * rank, [0] * rank
    for index, axis in enumerate(node.numbers(3) or range(rank)):
        before[axis], after[axis] = pads[index], pads[index + len(pads) // 2]
    first = next((axis for axis in range(rank) if before[axis] or after[axis]), rank - 1)
    mode = {"edge": "replicate", "wrap": "circular"}.get(node.get("mode"), node.get("mode"))
    value = (node.numbers(2) or [None])[0] or None
    how = {"mode": mode or "constant", "value": value}
    return weighted.padded(node, node.x, before[first:], after[first:], **how)


def _resize(node: Node) -> Value:
    x, scales = node.x, node.numbers(2)
    how: dict[str, Any] = {"scale_factor": scales[2:]} if scales else {"size": node.numbers(3)[2:]}
    if node.get("mode", "nearest") == "linear":
        corners = node.get("coordinate_transformation_mode") == "align_corners"
        how |= {"mode": "linear" if len(x.shape) == 3 else "bilinear", "align_corners": corners}
    return node.call("functional.interpolate", x, **how)


OPERATORS: dict[str, Callable[[Node], Value | list[Value]]] = {
    **dict.fromkeys(_UNARY, lambda node: node.call(f"torch.{node.op.lower()}", node.x)),
    **dict.fromkeys(_ACTIVATIONS, lambda node: node.layer(_ACTIVATIONS[node.op](node), node.x)),
    **dict.fromkeys(_BINARY, _arithmetic),
    **dict.fromkeys(_REDUCTIONS, _reduce),
    **dict.fromkeys(("Identity", "Dropout", "Cast"), lambda node: node.x),
    **dict.fromkeys(("Max", "Min"), _extreme),
    **dict.fromkeys(("Reshape", "Flatten"), _reshape),
    **dict.fromkeys(("GlobalAveragePool", "GlobalMaxPool"), _global_pool),
    **dict.fromkeys(("AveragePool", "MaxPool"), weighted.pool),
    **dict.fromkeys(("LSTM", "GRU", "RNN"), weighted.recurrent),
    "BatchNormalization": weighted.batch_norm,
    "Clip": _clip,
    "Concat": _concat,
    "Conv": weighted.conv,
    "ConvTranspose": weighted.conv_transpose,
    "Einsum": lambda node: node.call("torch.einsum", node.get("equation"), *_values(node)),
    "Expand": _expand,
    "Gather": _gather,
    "Gemm": weighted.gemm,
    "HardSigmoid": _hard_sigmoid,
    "InstanceNormalization": weighted.instance_norm,
    "LayerNormalization": weighted.layer_norm,
    "MatMul": weighted.mat_mul,
    "Pad": _pad,
    "PRelu": _prelu,
    "Resize": _resize,
    "Slice": _slice,
    "Split": _split,
    "Squeeze": _squeeze,
    "Transpose": _transpose,
    "Unsqueeze": _unsqueeze,
}
