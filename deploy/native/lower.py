"""An ONNX graph to the engine's layers, node by node."""

from __future__ import annotations

import math

from leanbeat.base.errors import InputError
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.builder import Builder, Value
from leanbeat.deploy.native.layer import Layer, Program
from leanbeat.deploy.native.node import Node
from leanbeat.deploy.native.operators import OPERATORS
from leanbeat.deploy.native.sizes import Size, Unsupported, any_length, product, usual


class Uncompilable(InputError):
    def __init__(self, what: str) -> None:
        self.what = what
        super().__init__(
            f"the native engine cannot compile {what}: run the ONNX file with ONNX Runtime instead "
            "(`leanbeat export --to onnx`, then `leanbeat.load`)"
        )

    def note(self, model: str) -> str:
        return f"There is no native engine for {model}: the compiler does not take {self.what}."


def _inputs(graph: Graph, build: Builder) -> tuple[Value, dict[str, Value]]:
    """What the engine is given, and the graph's inputs, which lie back to back in it."""
    leads, samples = graph.input_shape
    given = Value("input", (1, leads, any_length(samples) if graph.any_length else samples))
    if len(graph.inputs) == 1:
        return given, dict.fromkeys(graph.inputs, given)
    values, start = {}, 0
    for name, shape in graph.inputs.items():
        values[name] = build.slice(given, 2, start, math.prod(shape)).view(1, *shape)
        start += math.prod(shape)
    return given, values


def _lower_node(node: Node) -> None:
    graph, found = node.graph, OPERATORS[node.op](node)
    results = found if isinstance(found, list) else [found]
    for name, value in zip(node.proto.output, results, strict=False):
        own = tuple(map(usual, value.shape))
        whole = graph.shapes.get(name, own)
        apart = [b / a for a, b in zip(own, whole, strict=True) if a != b]
        if name in graph.shapes and apart != [graph.batch] * (graph.batch > 1):
            raise Unsupported("that mixes the beats of a batch")
        node.values[name] = value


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
    named = {
        f"{node.domain}.{node.op_type}".removeprefix("ai.onnx").lstrip(".") for node in graph.nodes
    }
    if unknown := sorted(named - OPERATORS.keys()):
        raise Uncompilable(f"the operator{'s' * (len(unknown) > 1)} {', '.join(unknown)}")
    build, what = Builder(), "an input{}"
    try:
        given, values = _inputs(graph, build)
        source = build.tensor(given)
        for proto in graph.nodes:
            build.label = proto.name or proto.output[0]
            what = f"{proto.op_type}{{}} (node {proto.name!r})"
            _lower_node(Node(proto, graph, values, build))
        what, result = "an output{}", values.get(graph.output)
        if result is None or not isinstance(result.source, str):
            raise Unsupported("that is not computed from the beat")
        if isinstance(product(result.shape), Size):
            raise Unsupported("whose size depends on the beat's length")
        output = build.tensor(result)
    except Unsupported as reason:
        raise Uncompilable(what.replace("{}", f" {reason}", 1)) from None
    except (LookupError, ValueError, ArithmeticError) as error:
        raise Uncompilable(what.replace("{}", " in this form", 1)) from error
    longest = graph.card.input.samples if graph.card and graph.any_length else 0
    return Program(source, output, _needed(build.layers, output.name), longest)
