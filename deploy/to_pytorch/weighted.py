"""The ONNX operators that have weights or windows, as PyTorch's layers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from torch import nn

from leanbeat.deploy.to_pytorch.builder import Node, Value

_GATES = {"LSTM": (0, 2, 3, 1), "GRU": (1, 0, 2), "RNN": (0,)}  # PyTorch's, in ONNX's order


def _window(node: Node, taps: list[int]) -> tuple[Any, Any, list[int], list[int]]:
    """Strides, dilations, and the padding before and after, for each axis."""
    rank, mode = len(taps), node.get("auto_pad", "NOTSET")
    strides, dilations = (tuple(node.get(key, [1] * rank)) for key in ("strides", "dilations"))
    pads = node.get("pads", [0] * 2 * rank)
    if mode.startswith("SAME"):
        axes = zip(node.x.shape[2:], taps, strides, dilations, strict=True)
        whole = [max(0, (math.ceil(n / s) - 1) * s + (k - 1) * d + 1 - n) for n, k, s, d in axes]
        less, more = [total // 2 for total in whole], [total - total // 2 for total in whole]
        pads = less + more if mode == "SAME_UPPER" else more + less
    return strides, dilations, pads[:rank], pads[rank:]


def padded(node: Node, x: Value, before: list[int], after: list[int], **how: Any) -> Value:
    """Along its last axes."""
    sides = [side for pair in zip(before[::-1], after[::-1], strict=True) for side in pair]
    return node.call("functional.pad", x, sides, **how)


def conv(node: Node) -> Value:
    x, weight, bias, groups = node.x, node.array(1), node.array(2), node.get("group", 1)
    outputs, inputs, *taps = weight.shape
    strides, dilations, before, after = _window(node, taps)
    if before != after:
        x, before = padded(node, x, before, after), [0] * len(taps)
    kind, geometry = getattr(nn, f"Conv{len(taps)}d"), (strides, tuple(before), dilations)
    layer = kind(inputs * groups, outputs, tuple(taps), *geometry, groups, bias is not None)
    return node.layer(layer, x, weight=weight, bias=bias)


def conv_transpose(node: Node) -> Value:
    weight, bias, groups = node.array(1), node.array(2), node.get("group", 1)
    inputs, outputs, *taps = weight.shape
    strides, dilations, before, after = _window(node, taps)
    if node.get("auto_pad", "NOTSET").startswith("SAME") or node.get("output_shape"):
        raise ValueError("its padding is not spelled out")
    even, extra = tuple(map(min, before, after)), tuple(node.get("output_padding", [0] * len(taps)))
    kind, geometry = getattr(nn, f"ConvTranspose{len(taps)}d"), (strides, even, extra)
    layer = kind(inputs, outputs * groups, taps, *geometry, groups, bias is not None, dilations)
    y = node.layer(layer, node.x, weight=weight, bias=bias)
    if before == after:
        return y
    cuts = zip(before, after, even, strict=True)
    kept = [slice(first - both, both - last or None) for first, last, both in cuts]
    return node.call("operator.getitem", y, (..., *kept))


def _linear(node: Node, weight: np.ndarray, bias: np.ndarray | None) -> Value:
    """Keras flattens with its channels last, where torch-pruning cannot follow them. So after a
    transpose and a flattening, it is the weights that are reordered."""
    x, layer = node.x, nn.Linear(weight.shape[1], weight.shape[0], bias is not None)
    source, order = node.build.transposed.get(x.place, (x, []))
    if len(x.shape) == 2 < len(order) and order[0] == 0:
        by_axis = weight.reshape(len(weight), *(source.shape[axis] for axis in order[1:]))
        x, weight = node.call("torch.flatten", source, 1), by_axis.transpose(np.argsort(order))
    return node.layer(layer, x, weight=weight, bias=bias)


def gemm(node: Node) -> Value:
    weight, bias = node.array(1), node.array(2)
    if node.get("transA"):
        raise ValueError("its input is transposed")
    weight = (weight if node.get("transB") else weight.T) * node.get("alpha", 1.0)
    if bias is not None:
        bias = np.broadcast_to(bias, (1, len(weight))) * node.get("beta", 1.0)
    return _linear(node, weight, bias)


def _bias_after(node: Node, outputs: int) -> np.ndarray | None:
    """The constant that the only reader of the node adds. That reader then has nothing to do."""
    graph, name = node.build.graph, node.proto.output[0]
    readers = [own for own in graph.nodes if name in own.input]
    if name in graph.outputs or [own.op_type for own in readers] != ["Add"]:
        return None
    others = [own for own in readers[0].input if own in graph.constants]
    if not others or graph.array(others[0]).shape != (outputs,):
        return None
    node.build.absorbed[readers[0].output[0]] = name
    return graph.array(others[0])


def mat_mul(node: Node) -> Value:
    if node.is_constant(1) and node.array(1).ndim == 2:
        weight = node.array(1).T
        return _linear(node, weight, _bias_after(node, len(weight)))
    return node.call("torch.matmul", node.x, node.value(1))


def batch_norm(node: Node) -> Value:
    kind = nn.BatchNorm2d if len(node.x.shape) == 4 else nn.BatchNorm1d
    names = ("weight", "bias", "running_mean", "running_var")
    weights = {name: node.array(index) for index, name in enumerate(names, 1)}
    return node.layer(kind(node.x.shape[1], node.get("epsilon", 1e-5)), node.x, **weights)


def instance_norm(node: Node) -> Value:
    layer = nn.InstanceNorm1d(node.x.shape[1], node.get("epsilon", 1e-5), affine=True)
    return node.layer(layer, node.x, weight=node.array(1), bias=node.array(2))


def layer_norm(node: Node) -> Value:
    shape, bias = list(node.x.shape[node.get("axis", -1) :]), node.array(2)
    layer = nn.LayerNorm(shape, node.get("epsilon", 1e-5), bias=bias is not None)
    return node.layer(layer, node.x, weight=node.array(1), bias=bias)


def pool(node: Node) -> Value:
    x, taps = node.x, node.get("kernel_shape")
    strides, dilations, before, after = _window(node, taps)
    largest, ceil = node.op == "MaxPool", bool(node.get("ceil_mode"))
    counted = bool(node.get("count_include_pad"))
    if before != after and (largest or counted):  # no window lies wholly in the padding
        x = padded(node, x, before, after, mode="replicate" if largest else "constant")
        before = [0] * len(taps)
    elif before != after:
        ceil = True  # which is the same, where only the last window overhangs
    geometry = [own[0] if len(taps) == 1 else tuple(own) for own in (taps, strides, before)]
    if largest:
        spacing = dilations[0] if len(taps) == 1 else dilations
        layer = getattr(nn, f"MaxPool{len(taps)}d")(*geometry, spacing, ceil_mode=ceil)
    else:
        layer = getattr(nn, f"AvgPool{len(taps)}d")(*geometry, ceil, counted)
    return node.layer(layer, x)


def recurrent(node: Node) -> list[Value]:
    units, both = node.get("hidden_size"), node.get("direction") == "bidirectional"
    if node.op == "GRU" and not node.get("linear_before_reset"):
        raise ValueError("PyTorch's GRU applies its reset gate later")
    if any(own is not None and own.any() for own in map(node.array, (5, 6, 7))):
        raise ValueError("it has peepholes, or starts from a state other than zero")
    backwards = node.get("direction") == "reverse"
    x = node.call("torch.flip", node.x, [0]) if backwards else node.x
    arrays = {"weight_ih": node.array(1), "weight_hh": node.array(2)}
    if (bias := node.array(3)) is not None:
        arrays["bias_ih"], arrays["bias_hh"] = np.split(bias, 2, axis=1)
    order = np.concatenate([gate * units + np.arange(units) for gate in _GATES[node.op]])
    weights = {
        f"{name}_l0{suffix}": array[direction][order]
        for name, array in arrays.items()
        for direction, suffix in enumerate(["", "_reverse"] if both else [""])
    }
    layer = getattr(nn, node.op)(x.shape[2], units, bias=bias is not None, bidirectional=both)
    found = node.layer(layer, x, **weights)
    steps, state = (node.call("operator.getitem", found, index) for index in (0, 1))
    steps = node.call("torch.flip", steps, [0]) if backwards else steps
    if both:
        steps = node.call("torch.reshape", steps, (x.shape[0], -1, 2, units))
        steps = node.call("torch.transpose", steps, 1, 2)
    else:
        steps = node.call("torch.unsqueeze", steps, 1)
    if node.op != "LSTM":
        return [steps, state]
    return [steps, *(node.call("operator.getitem", state, index) for index in (0, 1))]
