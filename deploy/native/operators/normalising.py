"""Softmax and the normalisations. All but batch norm are one layer of normalise.h."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from leanbeat.deploy.native.builder import Value
from leanbeat.deploy.native.layer import Window
from leanbeat.deploy.native.node import Lowering, Node
from leanbeat.deploy.native.operators.elementwise import with_constant
from leanbeat.deploy.native.operators.pooling import reduced
from leanbeat.deploy.native.sizes import Unsupported, product
from leanbeat.deploy.native.view import View, combine


def _over(node: Node, op: str, axes: Sequence[int], **arrays: np.ndarray) -> View:
    """A layer that works on neighbouring axes of the first input, taken as one."""
    x, build = node.view(), node.build
    node.across(*axes)
    rows = x.reshaped(
        *x.shape[: axes[0]], product(x.shape[axes[0] : axes[-1] + 1]), *x.shape[axes[-1] + 1 :]
    )
    rows = rows.settled(build)

    def layer(own: Value, at: list[int]) -> Value:
        axis = at[axes[0]]
        sides = int(product(own.shape[:axis])), product(own.shape[axis:])
        window = Window(own.shape[axis])
        return build.add(
            op, build.tensor(own, sides), own.shape, sides, window=window, arrays=arrays
        )

    result = rows.in_memory(build, layer)
    return rows.holding(result.value.view(*rows.value.shape)).reshaped(*x.shape)


def _softmax(node: Node) -> View:
    x, build = node.view(), node.build
    axes = [node.axis(-1)] if node.graph.opset >= 13 else range(node.axis(1), len(x.shape))
    if node.op == "Softmax":
        return _over(node, "softmax", axes)
    node.across(*axes)
    x = combine(build, "subtract", x, reduced(build, "largest", x, axes))
    total = reduced(build, "sum", x.holding(build.map(x.value, function="exp")), axes)
    return combine(build, "subtract", x, total.holding(build.map(total.value, function="log")))


def _epsilon(node: Node) -> np.ndarray:
    return np.array([node.attributes.get("epsilon", 1e-5)], "<f4")


def _scaled(node: Node, x: View, scale: np.ndarray, shift: np.ndarray) -> View:
    return with_constant(node, "add", with_constant(node, "multiply", x, scale), shift)


def _by_channel(node: Node, row: np.ndarray) -> np.ndarray:
    return row.reshape(-1, *[1] * (len(node.view().shape) - 2))


def _layer_norm(node: Node) -> View:
    shape, gain, bias = node.view().shape, node.constant(1), node.constant(2, 0.0)
    axes = range(node.axis(-1), len(shape))
    if gain.shape != shape[axes[0] :] or bias.shape not in ((), gain.shape):
        return _scaled(node, _over(node, "normalise", axes, values=_epsilon(node)), gain, bias)
    rows = np.array(np.broadcast_arrays(gain, bias), "<f4")
    return _over(node, "normalise", axes, values=_epsilon(node), rows=rows)


def _instance_norm(node: Node) -> View:
    node.across(1)
    plain = _over(node, "normalise", range(2, len(node.view().shape)), values=_epsilon(node))
    return _scaled(node, plain, *(_by_channel(node, node.constant(index)) for index in (1, 2)))


def _batch_norm(node: Node) -> View:
    if node.attributes.get("training_mode") or any(node.proto.output[1:]):
        raise Unsupported("in training mode")
    if not node.attributes.get("spatial", 1):
        raise Unsupported("with statistics for each sample")
    gain, bias, mean, variance = (
        _by_channel(node, node.constant(index).astype(np.float64)) for index in range(1, 5)
    )
    scale = gain / np.sqrt(variance + node.attributes.get("epsilon", 1e-5))
    return _scaled(node, node.view(), scale, bias - mean * scale)


OPERATORS: dict[str, Lowering] = {
    **dict.fromkeys(("Softmax", "LogSoftmax"), _softmax),
    "LayerNormalization": _layer_norm,
    "InstanceNormalization": _instance_norm,
    "BatchNormalization": _batch_norm,
}
