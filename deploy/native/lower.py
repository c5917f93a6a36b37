"""An ONNX graph to the engine's layers, node by node."""

from __future__ import annotations

import math
from collections.abc import Sequence

from onnx import TensorProto

from leanbeat.base.errors import InputError
from leanbeat.deploy.constants import FOLDED
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.batching import Batch
from leanbeat.deploy.native.builder import Builder, Value
from leanbeat.deploy.native.layer import Layer, Program
from leanbeat.deploy.native.node import Node
from leanbeat.deploy.native.operators import OPERATORS
from leanbeat.deploy.native.sizes import Size, Unsupported, any_length, product
from leanbeat.deploy.native.view import View

MOST_VALUES = 1 << 28  # of a tensor: it would fill all the scratch that an engine may have
LEAST_OPSET = 7  # before it, broadcasting had other rules


class Uncompilable(InputError):
    def __init__(self, what: str) -> None:
        self.what = what
        super().__init__(
            f"the native engine cannot compile {what}: run the ONNX file with ONNX Runtime instead "
            "(`leanbeat export --to onnx`, then `leanbeat.load`)"
        )

    def note(self, model: str) -> str:
        return f"There is no native engine for {model}: the compiler does not take {self.what}."


def _inputs(graph: Graph, build: Builder) -> tuple[Value, dict[str, View]]:
    """What the engine is given, and the graph's inputs, which lie back to back in it."""
    leads, samples = graph.input_shape
    given = Value("input", (1, leads, any_length(samples) if graph.any_length else samples))
    if list(graph.inputs.values()) == [graph.input_shape]:
        return given, dict.fromkeys(graph.inputs, View.plain(given))
    views, start = {}, 0
    for name, shape in graph.inputs.items():
        own = build.slice(given, 2, start, math.prod(shape))
        views[name] = View.plain(own.view(1, *shape))
        start += math.prod(shape)
    return given, views


def _lower_node(node: Node, values: dict[str, View], batch: Batch) -> None:
    graph = node.graph
    for name in node.proto.input:
        if node.op != "DequantizeLinear" and name in values and not _is_float(graph, name):
            raise Unsupported("on integers")
    for name in node.proto.output:
        size = math.prod(graph.shapes.get(name, ()))
        if not size:
            raise Unsupported("that can be empty")
        if size > MOST_VALUES * graph.batch:
            raise Unsupported(f"whose output has more than {MOST_VALUES} values")
    found = OPERATORS[node.op](node)
    results = found if isinstance(found, Sequence) else [found]
    for name, result in zip(node.proto.output, results, strict=False):
        values[name] = result if isinstance(result, View) else View.plain(result)
        batch.follow(node.proto, name, result.shape)


def _is_float(graph: Graph, name: str) -> bool:
    return graph.kinds.get(name, TensorProto.FLOAT) == TensorProto.FLOAT


def _outputs(graph: Graph, values: dict[str, View], build: Builder, batch: Batch) -> Value:
    """Back to back, each in the layout that the graph gives it."""
    parts = []
    for name, shape in graph.outputs.items():
        if not _is_float(graph, name):
            raise Unsupported("that is not float32")
        if name not in values or values[name].is_constant:
            raise Unsupported("that is not computed from the beat")
        if name in batch.places and batch.places[name].ahead > 1:
            raise Unsupported("whose first axis is not the batch")
        parts.append(values[name].arranged(build))
        if isinstance(size := product(parts[-1].shape), Size):
            raise Unsupported("whose size depends on the beat's length")
        if size != math.prod(shape):
            raise Unsupported("that has no fixed shape")
    if len(parts) == 1:
        return parts[0]
    return build.concatenate([part.view(1, 1, product(part.shape)) for part in parts], 2)


def _needed(layers: list[Layer], output: str) -> list[Layer]:
    wanted, kept = {output}, []
    for layer in reversed(layers):
        if layer.output.name in wanted:
            wanted.update(layer.reads)
            kept.append(layer)
    return kept[::-1]


def lower(graph: Graph) -> Program:
    if graph.precision == "fp16":
        raise Uncompilable("float16 (it takes the float32 or the int8 file)")
    if graph.opset < LEAST_OPSET:
        raise Uncompilable(f"opset {graph.opset} (it takes {LEAST_OPSET} and later)")
    named = {
        f"{node.domain}.{node.op_type}".removeprefix("ai.onnx").lstrip(".") for node in graph.nodes
    }
    if unknown := sorted(named - OPERATORS.keys()):
        # After one of them no shape is known, so the arithmetic on shapes is left over as well.
        unknown = [op for op in unknown if op not in (*FOLDED, "Shape", "Size")] or unknown
        raise Uncompilable(f"the operator{'s' * (len(unknown) > 1)} {', '.join(unknown)}")
    build, what = Builder(), "an input{}"
    try:
        given, values = _inputs(graph, build)
        source, batch = build.tensor(given), Batch(graph)
        for proto in graph.nodes:
            build.label = proto.name or proto.output[0]
            what = f"{proto.op_type}{{}} (node {proto.name!r})"
            _lower_node(Node(proto, graph, values, build, batch), values, batch)
        what, build.label = "an output{}", "output"
        output = build.tensor(_outputs(graph, values, build, batch))
    except Unsupported as reason:
        raise Uncompilable(what.replace("{}", f" {reason}", 1)) from None
    except (LookupError, ValueError, ArithmeticError) as error:
        raise Uncompilable(what.replace("{}", " in this form", 1)) from error
    longest = graph.card.input.samples if graph.card and graph.any_length else 0
    return Program(source, output, _needed(build.layers, output.name), longest)
