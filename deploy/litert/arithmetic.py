"""Operators on each value, and along axes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from onnx import NodeProto

from leanbeat.deploy.graph import Quantised, attributes
from leanbeat.deploy.litert.flatbuffer import Grid, Options
from leanbeat.deploy.litert.moves import constant_input
from leanbeat.deploy.litert.tensors import Layout, Shape, Tensor, Tensors, refusal

UNARY = {
    **{name: name.upper() for name in ("Relu", "Tanh", "Abs", "Neg", "Sqrt", "Exp", "Log", "Elu")},
    "Sigmoid": "LOGISTIC",
    "HardSwish": "HARD_SWISH",
    "LeakyRelu": "LEAKY_RELU",
    "Gelu": "GELU",
}
BINARY = {name: name.upper() for name in ("Add", "Sub", "Mul", "Div", "Pow")}
BINARY |= {"Max": "MAXIMUM", "Min": "MINIMUM"}
REDUCTIONS = {"ReduceMean": "MEAN", "ReduceSum": "SUM", "ReduceMax": "REDUCE_MAX"}
REDUCTIONS |= {"GlobalAveragePool": "MEAN", "GlobalMaxPool": "REDUCE_MAX"}
_FUSING = ("Add", "Sub", "Mul")  # these take a ReLU over, and have int8 kernels


def unary(t: Tensors, node: NodeProto) -> None:
    given, settings, options = t[node.input[0]], attributes(node), None
    if node.op_type == "Elu" and settings.get("alpha", 1) != 1:
        raise refusal(node, "with an alpha")
    if node.op_type == "LeakyRelu":
        options = Options("LeakyRelu", {"alpha": settings.get("alpha", 0.01)})
    if node.op_type == "Gelu":
        options = Options("Gelu", {"approximate": settings.get("approximate") == b"tanh"})
    operator, inputs = UNARY[node.op_type], [t.on_grid(given, None)]
    result = t.compute(operator, inputs, given.shape, given.layout(), None, options)
    t.named[node.output[0]] = result


def _constant(t: Tensors, values: np.ndarray, rank: int, layout: Layout, grid: Grid | None) -> int:
    """To be broadcast against a tensor of that rank and layout."""
    values = values.reshape((1,) * (rank - values.ndim) + values.shape)
    named = [axis for axis in layout if axis is not None]
    stored = [1 if axis is None else values.shape[axis] for axis in layout]
    values = values.transpose([*named, *(axis for axis in range(rank) if axis not in named)])
    return t.file.constant(values.reshape(stored).astype(np.int8 if grid else np.float32), grid)


def _int8_scale(t: Tensors, name: str) -> float:
    """0 unless it is int8."""
    if name in t.named:
        return grid.scales[0] if (grid := t[name].grid) else 0
    constant = t.graph.constants[name]
    if isinstance(constant, Quantised) and constant.scale.size == 1 and _zero(constant) <= 127:
        return constant.scale.item()
    return 0


def _int8_result(t: Tensors, node: NodeProto, result: str) -> Grid | None:
    """If the operands are int8, on scales that XNNPACK can bring to the result's."""
    grid, scales = t.grid_after(result), [_int8_scale(t, name) for name in node.input]
    factors = [scales[0] * scales[1]] if node.op_type == "Mul" else scales
    return grid if grid and all(2**-10 <= own / grid.scales[0] < 255 for own in factors) else None


def _zero(constant: Quantised) -> float:
    """A zero point on which its integers fit in int8. Infinite if there is none."""
    least, most = min(0, int(constant.values.min())), max(0, int(constant.values.max()))
    return -128 - least if most - least <= 255 else np.inf


def _widened(tensor: Tensor, rank: int) -> Tensor:
    more = rank - len(tensor.shape)
    order = tuple(axis + more for axis in tensor.order)
    return replace(tensor, shape=(1,) * more + tensor.shape, order=order)


def binary(t: Tensors, node: NodeProto) -> None:
    if len(node.input) != 2:
        raise refusal(node, "of other than two operands")
    shape, fusing = t.graph.shapes[node.output[0]], node.op_type in _FUSING
    result, activation = t.with_relu(node) if fusing else (node.output[0], 0)
    grid = _int8_result(t, node, result) if fusing else None
    computed = {name: _widened(t[name], len(shape)) for name in node.input if name in t.named}
    whole = (own.layout() for own in computed.values() if own.shape == shape)
    layout, inputs = next(whole, range(len(shape))), []
    for name in node.input:
        constant = t.graph.constants.get(name)
        if name in computed:
            tensor = t.arranged(computed[name], layout)
            inputs.append((tensor if grid else t.on_grid(tensor, None)).number)
        elif grid and isinstance(constant, Quantised):
            own = Grid((constant.scale.item(),), int(_zero(constant)))
            values = constant.values.astype(np.int32) + own.zero
            inputs.append(_constant(t, values, len(shape), layout, own))
        else:
            inputs.append(_constant(t, t.graph.array(name), len(shape), layout, None))
    settings = {"fusedActivationFunction": activation}
    options = Options(node.op_type, settings) if fusing or node.op_type == "Div" else None
    t.named[result] = t.compute(BINARY[node.op_type], inputs, shape, layout, grid, options)


def clip(t: Tensors, node: NodeProto) -> None:
    tensor = t.on_grid(t[node.input[0]], None)
    for place, name, operator in ((1, "min", "MAXIMUM"), (2, "max", "MINIMUM")):
        limit = attributes(node).get(name, next(iter(constant_input(t, node, place)), None))
        if limit is not None:
            inputs = [tensor.number, t.file.constant(np.array([limit], np.float32))]
            tensor = t.compute(operator, inputs, tensor.shape, tensor.layout())
    t.named[node.output[0]] = tensor


def _reduced(
    t: Tensors, operator: str, given: Tensor, axes: Shape, grid: Grid | None = None
) -> Tensor:
    """With those axes kept, of length 1."""
    layout, options = given.layout(), Options("Reducer", {"keepDims": True})
    places = [place for place, axis in enumerate(layout) if axis in axes]
    if not places:
        return given
    shape = tuple(1 if axis in axes else side for axis, side in enumerate(given.shape))
    return t.compute(operator, [given, t.file.integers(places)], shape, layout, grid, options)


def reduction(t: Tensors, node: NodeProto) -> None:
    given, result, operator = t[node.input[0]], node.output[0], REDUCTIONS[node.op_type]
    rank, shape = len(given.shape), t.graph.shapes[result]
    named = range(2, rank) if "Global" in node.op_type else constant_input(t, node, 1, "axes")
    if not named:
        raise refusal(node, "with no axes")
    axes = tuple(axis % rank for axis in named)
    grid = t.grid_after(result) if given.grid and operator == "MEAN" else None
    tensor = _reduced(t, operator, given if grid else t.on_grid(given, None), axes, grid)
    left = [axis for axis in range(rank) if len(shape) == rank or axis not in axes]
    t.named[result] = replace(tensor, shape=shape, order=tuple(map(left.index, tensor.order)))


def softmax(t: Tensors, node: NodeProto) -> None:
    rank, old = len(t[node.input[0]].shape), t.graph.opset < 13
    axis = attributes(node).get("axis", 1 if old else -1) % rank
    if old and axis != rank - 1:
        raise refusal(node, "over several axes")
    layout = [*(other for other in range(rank) if other != axis), axis]
    given, operator, options = t.taken(node.input[0], layout), "LOG_SOFTMAX", None
    if node.op_type == "Softmax":
        operator, options = "SOFTMAX", Options("Softmax", {"beta": 1.0})
    t.named[node.output[0]] = t.compute(operator, [given], given.shape, layout, None, options)


def layer_norm(t: Tensors, node: NodeProto) -> None:
    given, settings = t.on_grid(t[node.input[0]], None), attributes(node)
    shape, layout, rank = given.shape, given.layout(), len(given.shape)
    axes = tuple(range(settings.get("axis", -1) % rank, rank))

    def step(kind: str, first: Tensor, second: Tensor | np.ndarray) -> Tensor:
        other = second if isinstance(second, Tensor) else _constant(t, second, rank, layout, None)
        return t.compute(BINARY[kind], [first, other], first.shape, layout, None, Options(kind, {}))

    centred = step("Sub", given, _reduced(t, "MEAN", given, axes))
    variance = _reduced(t, "MEAN", t.compute("SQUARE", [centred], shape, layout), axes)
    variance = step("Add", variance, np.array(settings.get("epsilon", 1e-5)))
    result = step("Mul", centred, t.compute("RSQRT", [variance], variance.shape, layout))
    for kind, name in zip(("Mul", "Add"), filter(None, node.input[1:]), strict=False):
        result = step(kind, result, t.graph.array(name))
    t.named[node.output[0]] = result
