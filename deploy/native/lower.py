"""ONNX operators to engine layers, one for one. To add an operator, add a row to `_OPERATORS`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from onnx import NodeProto

from deploy.graph import Graph, Quantised, attributes
from deploy.native.layer import Grid, Layer, Program, Tensor, Window
from ecg.errors import InputError
from train.taps import dead_taps

# The limits of check.h.
MAX_SIDE = 1 << 20
MAX_STEP = 1 << 10


class _Unsupported(Exception):
    """Says what about a node the engine lacks."""


class _Node:
    """One node, with what lowering asks of it."""

    def __init__(self, proto: NodeProto, graph: Graph, tensors: dict[str, Tensor]) -> None:
        self.proto, self.graph, self.tensors = proto, graph, tensors
        self.attributes = attributes(proto)

    def has(self, index: int) -> bool:
        return index < len(self.proto.input) and bool(self.proto.input[index])

    def tensor(self, index: int = 0) -> Tensor:
        if self.proto.input[index] not in self.tensors:
            raise _Unsupported(f"whose input {index} is not computed from the beat")
        return self.tensors[self.proto.input[index]]

    def stored(self, index: int) -> np.ndarray | Quantised:
        if self.proto.input[index] not in self.graph.constants:
            raise _Unsupported(f"whose input {index} is not a constant")
        return self.graph.constants[self.proto.input[index]]

    def constant(self, index: int, default: Any = None) -> np.ndarray:
        if not self.has(index):
            return np.asarray(default)
        stored = self.stored(index)
        return stored.real() if isinstance(stored, Quantised) else stored

    @property
    def rank(self) -> int:
        return len(self.graph.shapes[self.proto.output[0]])

    def output(self) -> Tensor:
        name = self.proto.output[0]
        shape = self.graph.shapes.get(name, ())
        # ReduceMean and its like may pass through (batch, channels, 1, length).
        if len(shape) < 2 or shape[0] != self.graph.batch or math.prod(shape[2:-1]) != 1:
            raise _Unsupported("whose output is not (batch, channels) or (batch, channels, length)")
        if max(shape) > MAX_SIDE:
            raise _Unsupported(f"with more than {MAX_SIDE} channels or samples")
        return Tensor(name, shape[1], math.prod(shape[2:]))

    def layer(self, op: str, source: int = 0, **fields: Any) -> Layer:
        name = self.proto.name or self.proto.output[0]
        return Layer(name, op, self.tensor(source), self.output(), **fields)

    def affine(self, scale: Any, shift: Any) -> np.ndarray:
        channels = self.output().channels
        rows = [np.broadcast_to(np.ravel(row), channels) for row in (scale, shift)]
        return np.array(rows, dtype=np.float64)

    def window(self, taps: int) -> Window:
        stride, dilation = (self.attributes.get(key, [1]) for key in ("strides", "dilations"))
        if self.rank != 3:
            raise _Unsupported("in more than one dimension")
        if max(*stride, *dilation) > MAX_STEP:
            raise _Unsupported(f"with a stride or dilation above {MAX_STEP}")
        padding = self.attributes.get("pads", [0])[0]
        mode = self.attributes.get("auto_pad", b"NOTSET")
        if mode.startswith(b"SAME"):
            covered = (self.output().length - 1) * stride[0] + (taps - 1) * dilation[0] + 1
            padding = (max(0, covered - self.tensor().length) + (mode == b"SAME_LOWER")) // 2
        return Window(taps, stride[0], dilation[0], padding)


def _weights(node: _Node, transposed: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Input 1, output channels first: int8 with a scale for each, or float32 with scale 1."""
    stored = node.stored(1)
    if isinstance(stored, Quantised):
        values, scale = (a.T if transposed else a for a in (stored.values, stored.scale))
        if scale.size == len(scale) and values.min() >= -128 and values.max() <= 127:
            return values.astype(np.int8, copy=False), scale
    real = node.constant(1).astype(np.float32, copy=False)
    return (real.T if transposed else real), np.ones(1)


def _conv(node: _Node) -> Layer:
    weights, scale = _weights(node)
    window, source = node.window(weights.shape[2]), node.tensor()
    taps, stride, dilation, padding = window.taps, window.stride, window.dilation, window.padding
    left, right = dead_taps(source.length, node.output().length, taps, stride, padding, dilation)
    left = min(left, padding // dilation)
    if left + right < taps:
        weights = weights[:, :, left : taps - right]
        window = Window(taps - left - right, stride, dilation, padding - left * dilation)
    groups = node.attributes.get("group", 1)
    if weights.shape[1] * groups != source.channels or len(weights) % groups:
        raise _Unsupported("whose weights do not fit its input")
    if groups > 1:  # a grouped convolution is a sparse one
        grouped = weights.reshape(groups, -1, *weights.shape[1:])
        spread = np.zeros((*grouped.shape[:2], groups, *grouped.shape[2:]), weights.dtype)
        spread[np.arange(groups), :, np.arange(groups)] = grouped
        weights = spread.reshape(len(weights), source.channels, -1)
    affine = node.affine(scale, node.constant(2, 0))
    return node.layer("conv", window=window, weights=weights, affine=affine)


def _linear(node: _Node) -> Layer:
    weights, scale = _weights(node, transposed=not node.attributes.get("transB"))
    if node.attributes.get("transA") or node.rank != 2 or weights.ndim != 2:
        raise _Unsupported("that is not (batch, features) times a matrix")
    scale = scale * node.attributes.get("alpha", 1)
    shift = node.constant(2, 0) * node.attributes.get("beta", 1)
    return node.layer("conv", weights=weights[:, :, None], affine=node.affine(scale, shift))


def _batch_norm(node: _Node) -> Layer:
    if node.attributes.get("training_mode"):
        raise _Unsupported("in training mode")
    gain, bias, mean, variance = (node.constant(i).astype(np.float64) for i in range(1, 5))
    scale = gain / np.sqrt(variance + node.attributes.get("epsilon", 1e-5))
    return node.layer("map", affine=node.affine(scale, bias - mean * scale))


def _arithmetic(node: _Node) -> Layer:
    op, out = node.proto.op_type, node.output()
    computed = [index for index in (0, 1) if node.proto.input[index] in node.tensors] or [0]
    if any(
        (t.channels, t.length) != (out.channels, out.length) for t in map(node.tensor, computed)
    ):
        raise _Unsupported("that broadcasts a computed tensor")
    if len(computed) == 2:
        if op != "Add":
            raise _Unsupported("of two computed tensors")
        return node.layer("map", residual=node.tensor(1))
    constant = node.constant(1 - computed[0])
    sides = (1,) * (node.rank - constant.ndim) + constant.shape
    if constant.size != sides[1]:
        raise _Unsupported("by a constant that varies along time")
    scale, shift = (1, constant) if op == "Add" else (constant, 0)
    return node.layer("map", computed[0], affine=node.affine(scale, shift))


def _clip(node: _Node) -> Layer:
    low = node.constant(1, node.attributes.get("min", -math.inf)).item()
    high = node.constant(2, node.attributes.get("max", math.inf)).item()
    return node.layer("map", bounds=(min(low, high), high))


def _quantise(node: _Node) -> Layer:
    """Holds the values to the integers' range. Only the kernels that gain by it round them."""
    scale, zero = node.constant(1), node.constant(2, np.uint8(0))
    if scale.size != 1 or not scale > 0 or zero.dtype.kind not in "iu":
        raise _Unsupported("of activations other than to integers with one positive scale")
    ends = np.iinfo(zero.dtype).min, np.iinfo(zero.dtype).max
    low, high = ((end - zero.item()) * scale.item() for end in ends)
    return node.layer("map", bounds=(low, high))


def _dequantise(node: _Node) -> Tensor:
    source = next((n for n in node.graph.nodes if n.output[0] == node.proto.input[0]), None)
    if source is None or source.op_type != "QuantizeLinear":
        raise _Unsupported("that does not follow a QuantizeLinear")
    before = _Node(source, node.graph, node.tensors)
    if any(not np.array_equal(before.constant(i, 0), node.constant(i, 0)) for i in (1, 2)):
        raise _Unsupported("with another scale than its QuantizeLinear")
    zero = node.constant(2, np.uint8(0))
    grid = Grid(node.constant(1).item(), zero.item() - np.iinfo(zero.dtype).min)
    return replace(_view(node), grid=grid if zero.itemsize == 1 else None)


def _pool(node: _Node) -> Layer:
    window = node.window(node.attributes["kernel_shape"][0])
    if node.proto.op_type == "MaxPool":
        if node.tensor().length == node.output().length == 1:
            return node.layer("map")
        return node.layer("max_pool", window=window)
    last = (node.output().length - 1) * window.stride + (window.taps - 1) * window.dilation
    overhangs = window.padding > 0 or last >= node.tensor().length
    if overhangs and (
        node.attributes.get("ceil_mode") or not node.attributes.get("count_include_pad")
    ):
        raise _Unsupported("that leaves padding out of its mean")
    return node.layer("mean_pool", window=window)


def _global_pool(node: _Node) -> Layer:
    source, out = node.tensor(), node.output()
    if (out.channels, out.length) != (source.channels, 1):
        raise _Unsupported("over another axis than time")
    if source.length == 1:
        return node.layer("map")
    op = "max_pool" if "Max" in node.proto.op_type else "mean_pool"
    return node.layer(op, window=Window(source.length))


def _reduce(node: _Node) -> Layer:
    rank = len(node.graph.shapes.get(node.proto.input[0], ()))
    axes = node.constant(1, node.attributes.get("axes", [0])).ravel()
    if rank < 3 or (axes % rank < 2).any():
        raise _Unsupported("over another axis than time")
    return _global_pool(node)


def _view(node: _Node) -> Tensor:
    source, out = node.tensor(), node.output()
    return Tensor(source.name, out.channels, out.length)


_OPERATORS: dict[str, Callable[[_Node], Layer | Tensor]] = {
    "Conv": _conv,
    "Gemm": _linear,
    "MatMul": _linear,
    "BatchNormalization": _batch_norm,
    "Add": _arithmetic,
    "Mul": _arithmetic,
    "Relu": lambda node: node.layer("map", bounds=(0.0, math.inf)),
    "Clip": _clip,
    "QuantizeLinear": _quantise,
    "DequantizeLinear": _dequantise,
    "MaxPool": _pool,
    "AveragePool": _pool,
    "GlobalMaxPool": _global_pool,
    "GlobalAveragePool": _global_pool,
    "ReduceMax": _reduce,
    "ReduceMean": _reduce,
    **dict.fromkeys(("Identity", "Dropout", "Flatten", "Reshape", "Squeeze", "Unsqueeze"), _view),
}


class Uncompilable(InputError):
    def __init__(self, what: str) -> None:
        self.what = what
        super().__init__(
            f"the native engine cannot compile {what}: run the ONNX file with ONNX Runtime instead "
            "(`leanbeat export --to onnx`, then `leanbeat.load`)"
        )

    def note(self, model: str) -> str:
        return f"There is no native engine for {model}: the compiler does not take {self.what}."


def lower(graph: Graph) -> Program:
    if graph.card and graph.card.input.any_length:
        raise Uncompilable("beats of any length")
    if graph.precision == "fp16":
        raise Uncompilable("float16 (it takes the float32 or the int8 file)")
    named = {
        f"{node.domain}.{node.op_type}".removeprefix("ai.onnx").lstrip(".") for node in graph.nodes
    }
    if unknown := sorted(named - _OPERATORS.keys()):
        raise Uncompilable(f"the operator{'s' * (len(unknown) > 1)} {', '.join(unknown)}")
    tensors = {graph.input: Tensor(graph.input, *graph.input_shape)}
    layers = []
    for proto in graph.nodes:
        try:
            result = _OPERATORS[proto.op_type](_Node(proto, graph, tensors))
        except _Unsupported as reason:
            raise Uncompilable(f"{proto.op_type} {reason} (node {proto.name!r})") from None
        except (LookupError, ValueError) as error:
            raise Uncompilable(f"{proto.op_type} in this form (node {proto.name!r})") from error
        if isinstance(result, Layer):
            layers.append(result)
        tensors[proto.output[0]] = result.output if isinstance(result, Layer) else result
    if graph.output not in tensors:
        raise Uncompilable("an output that is not computed from the beat")
    return Program(tensors[graph.input], tensors[graph.output], layers)
