"""Arithmetic, activations and quantisation."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from onnx import helper

from leanbeat.deploy.native.builder import Value, constant
from leanbeat.deploy.native.layer import Grid
from leanbeat.deploy.native.node import Lowering, Node
from leanbeat.deploy.native.sizes import Unsupported
from leanbeat.deploy.native.view import View, combine

_OF_TWO = {"Add": "add", "Sum": "add", "Sub": "subtract", "Mul": "multiply", "Div": "divide"}
_OF_TWO |= {"Max": "max", "Min": "min"}
_OF_ONE = ("Sigmoid", "Tanh", "Exp", "Erf", "Log", "Sqrt")


def _arithmetic(node: Node) -> View:
    inputs = map(node.view, range(len(node.proto.input)))
    return reduce(partial(combine, node.build, _OF_TWO[node.op]), inputs)


def with_constant(node: Node, function: str, x: View, array: np.ndarray | float) -> View:
    return combine(node.build, function, x, View.plain(constant(array)))


def _where(node: Node) -> View:
    """By a constant mask, as in attention: the larger of the two, each masked to the lowest."""
    mask, parts = node.constant(0), []
    for index, kept in ((1, mask), (2, ~mask)):
        ceiling = np.where(kept, np.inf, -np.inf)
        if node.is_constant(index):
            parts.append(View.plain(constant(np.minimum(node.constant(index), ceiling))))
        else:
            parts.append(with_constant(node, "min", node.view(index), ceiling))
    return combine(node.build, "max", *parts)


def _in_any_layout(lowering: Callable[[Node], Value]) -> Lowering:
    """For a function of each value alone, which is given its input's memory as it lies."""

    def lower(node: Node) -> View:
        x, own = node.view(), copy.copy(node)
        own.values = {node.proto.input[0]: View.plain(x.value)}
        if node.op.endswith("uantizeLinear"):  # without a zero point, the tensor gives the type
            integers = node.proto.output if node.op == "QuantizeLinear" else node.proto.input
            kind = helper.tensor_dtype_to_np_dtype(node.graph.kinds[integers[0]])
            own.defaults = {2: np.zeros((), kind)}
        return x.holding(lowering(own))

    return lower


def _function(node: Node, function: str, alpha: float = 0.0) -> Value:
    alpha = node.attributes.get("alpha", alpha)
    return node.build.map(node.value(), function=function, alpha=alpha)


def _relu(node: Node) -> Value:
    return node.build.map(node.value(), bounds=(0.0, math.inf))


def _times_input(node: Node, gate: Value) -> Value:
    return node.build.combine("multiply", node.value(), gate)


def _clip(node: Node) -> Value:
    low = node.constant(1, node.attributes.get("min", -math.inf)).item()
    high = node.constant(2, node.attributes.get("max", math.inf)).item()
    return node.build.map(node.value(), bounds=(min(low, high), high))


def _prelu(node: Node) -> View:
    x, build, slope = node.view(), node.build, node.constant(1)
    if slope.size == 1:
        return x.holding(build.map(x.value, function="leaky", alpha=slope.item()))
    below, above = (with_constant(node, function, x, 0.0) for function in ("min", "max"))
    return combine(build, "add", with_constant(node, "multiply", below, slope), above)


def _selu(node: Node) -> Value:
    gain = node.attributes.get("gamma", 1.050701)
    return node.build.affine(_function(node, "elu", 1.6732632), gain)


def _hard_sigmoid(node: Node, alpha: float = 0.2) -> Value:
    line = node.attributes.get("alpha", alpha), node.attributes.get("beta", 0.5)
    return node.build.map(node.build.affine(node.value(), *line), bounds=(0.0, 1.0))


def _softplus(node: Node) -> Value:
    """As max(x, 0) + log(1 + exp(-|x|)), which cannot overflow."""
    build = node.build
    power = build.map(build.affine(_function(node, "leaky", -1.0), -1), function="exp")
    return build.combine("add", build.map(build.affine(power, 1, 1), function="log"), _relu(node))


def _gelu(node: Node) -> Value:
    x, build = node.value(), node.build
    if node.attributes.get("approximate") == b"tanh":
        inner = _times_input(node, build.affine(_times_input(node, x), 0.044715, 1))
        odd = build.map(build.affine(inner, math.sqrt(2 / math.pi)), function="tanh")
    else:
        odd = build.map(build.affine(x, math.sqrt(0.5)), function="erf")
    return _times_input(node, build.affine(odd, 0.5, 0.5))


def _power(node: Node) -> Value:
    x, exponents = node.value(), node.constant(1).ravel().tolist()
    if node.constant(1).ndim > len(node.graph.shapes[node.proto.input[0]]):
        raise Unsupported("whose exponent has more axes than its input")
    if exponents == [0.5]:
        return node.build.map(x, function="sqrt")
    if exponents not in ([1], [2], [3], [4]):
        raise Unsupported("to another exponent than 0.5, 1, 2, 3 or 4")
    return reduce(partial(node.build.combine, "multiply"), [x] * int(exponents[0]))


def _grid(node: Node) -> Grid | None:
    """Of a quantisation to 8 bits."""
    zero = node.constant(2, np.uint8(0))
    signed = zero.item() - np.iinfo(zero.dtype).min - 128
    return Grid(node.constant(1).item(), signed) if zero.itemsize == 1 else None


def _quantise(node: Node) -> Value:
    """Holds the values to the integers' range. They are rounded if an integer layer takes them."""
    scale, zero = node.constant(1), node.constant(2, np.uint8(0))
    if scale.size != 1 or not scale > 0 or zero.dtype.kind not in "iu":
        raise Unsupported("of activations other than to integers with one positive scale")
    ends = np.iinfo(zero.dtype).min, np.iinfo(zero.dtype).max
    low, high = ((end - zero.item()) * scale.item() for end in ends)
    return node.build.map(node.value(), bounds=(low, high), grid=_grid(node))


def _dequantise(node: Node) -> Value:
    source = node.graph.makers.get(node.proto.input[0])
    if source is None or source.op_type != "QuantizeLinear":
        raise Unsupported("that does not follow a QuantizeLinear")
    before = Node(source, node.graph, node.values, node.build)
    if any(not np.array_equal(before.constant(i, 0), node.constant(i, 0)) for i in (1, 2)):
        raise Unsupported("with another scale than its QuantizeLinear")
    return node.value()


_OF_EACH_VALUE: dict[str, Callable[[Node], Value]] = {
    **{op: partial(_function, function=op.lower()) for op in _OF_ONE},
    "Relu": _relu,
    "Clip": _clip,
    "Neg": lambda node: node.build.affine(node.value(), -1),
    "Abs": partial(_function, function="leaky", alpha=-1.0),
    "LeakyRelu": partial(_function, function="leaky", alpha=0.01),
    "Reciprocal": lambda node: node.build.combine("divide", constant(1), node.value()),
    "Elu": partial(_function, function="elu", alpha=1.0),
    "Selu": _selu,
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": lambda node: _times_input(node, _hard_sigmoid(node, 1 / 6)),
    "Softplus": _softplus,
    "Mish": lambda node: _times_input(node, node.build.map(_softplus(node), function="tanh")),
    "Gelu": _gelu,
    "Pow": _power,
    "QuantizeLinear": _quantise,
    "DequantizeLinear": _dequantise,
}
OPERATORS: dict[str, Lowering] = {
    **dict.fromkeys(_OF_TWO, _arithmetic),
    **{op: _in_any_layout(lowering) for op, lowering in _OF_EACH_VALUE.items()},
    "PRelu": _prelu,
    "Where": _where,
}
