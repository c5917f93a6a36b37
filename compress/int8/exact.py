"""The parts of an int8 graph that are not rounded: above all its outputs.

A rounded tensor is also clipped, to the range that calibration saw. An output that is clipped
gives a wrong heart rate, or moves a detector's threshold, and no later layer can make up for it.
"""

from __future__ import annotations

import onnx

from leanbeat.compress.int8.graph_layers import weighted


def _tail(graph: onnx.GraphProto) -> set[str]:
    """The nodes between the last layers that have weights and the outputs."""
    layers, tail = weighted(graph), set()
    wanted = {output.name for output in graph.output}
    for node in reversed(graph.node):
        stops = node.name in layers or node.op_type == "Shape"
        if wanted.intersection(node.output) and not stops:
            tail.add(node.name)
            wanted.update(node.input)
    return tail


def exact_nodes(graph: onnx.GraphProto) -> set[str]:
    """Of a float32 graph: its tail, sums with a constant, and products of two activations."""
    stored, names = {tensor.name for tensor in graph.initializer}, _tail(graph)
    for node in graph.node:
        has_constant = bool(stored.intersection(node.input))
        if (node.op_type, has_constant) in (("Add", True), ("MatMul", False)):
            names.add(node.name)
    return names


def _rename(graph: onnx.GraphProto, old: str, new: str) -> None:
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [new if name == old else name for name in names]


def unround(graph: onnx.GraphProto, exact: set[str]) -> None:
    """In place: the outputs, and the nodes named `exact`, get tensors as they were computed."""
    makers = {name: node for node in graph.node for name in node.output}

    def computed(name: str) -> str:
        last = makers.get(name)
        first = makers.get(last.input[0]) if last and last.op_type == "DequantizeLinear" else None
        return first.input[0] if first and first.op_type == "QuantizeLinear" else name

    for node in graph.node:
        if node.name in exact:
            node.input[:] = list(map(computed, node.input))
    for name, source in [(output.name, computed(output.name)) for output in graph.output]:
        if source != name:
            _rename(graph, name, f"{name}_rounded")
            _rename(graph, source, name)
    drop_unused(graph)


def drop_unused(graph: onnx.GraphProto) -> None:
    """In place: the roundings, constants and shapes that nothing reads."""
    nested = any(own.HasField("g") for node in graph.node for own in node.attribute)
    if nested:  # a branch or a loop may read any tensor
        return
    read = {output.name for output in graph.output}
    for index in reversed(range(len(graph.node))):
        if read.intersection(graph.node[index].output):
            read.update(graph.node[index].input)
        else:
            del graph.node[index]
    read.update(value.name for value in graph.input)
    for listing in (graph.initializer, graph.value_info):
        for index in reversed(range(len(listing))):
            if listing[index].name not in read:
                del listing[index]
