"""An ONNX graph while it is being rewritten."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from leanbeat.deploy.constants import literal
from leanbeat.deploy.shapes import Inference, opset_of, sides_of

# What free axes are taken to be, so that only an axis that always has size 1 is found to have it.
_FREE_BATCH, _FREE_LENGTH = 2, 1 << 16


def nested(nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    """With the nodes in their branches and loops."""
    for node in nodes:
        yield node
        for attribute in node.attribute:
            for graph in (attribute.g, *attribute.graphs):
                yield from nested(graph.node)


def reads(node: onnx.NodeProto) -> list[str]:
    return [name for own in nested([node]) for name in own.input]


class Draft:
    """`shapes` and `constants` describe the tensors that the graph had to begin with."""

    def __init__(self, model: onnx.ModelProto) -> None:
        self.model, self.opset, graph = model, opset_of(model), model.graph
        self.nodes = [onnx.NodeProto.FromString(node.SerializeToString()) for node in graph.node]
        self.outputs = {value.name for value in graph.output}
        self.constants = {own.name: numpy_helper.to_array(own) for own in graph.initializer}
        inputs = {own.name: sides_of(own) for own in graph.input if own.name not in self.constants}
        self.free_length = any(0 in sides[1:] for sides in inputs.values())
        sized = {
            name: tuple(
                n or (_FREE_LENGTH if axis else _FREE_BATCH) for axis, n in enumerate(sides)
            )
            for name, sides in inputs.items()
        }
        self.shapes = Inference(self.nodes, self.constants, sized, model.opset_import).shapes
        self.constants |= {n.output[0]: literal(n) for n in self.nodes if n.op_type == "Constant"}
        self._taken = {*inputs, *self.constants}
        self._taken.update(name for n in nested(self.nodes) for name in (n.name, *n.output))

    def name(self, like: str) -> str:
        """One that no tensor or node has."""
        count = 2
        while f"{like}#{count}" in self._taken:
            count += 1
        self._taken.add(f"{like}#{count}")
        return f"{like}#{count}"

    def store(self, like: str, array: np.ndarray) -> str:
        name = self.name(like)
        self.constants[name], self.shapes[name] = array, array.shape
        self.model.graph.initializer.append(numpy_helper.from_array(array, name))
        return name

    def on_axes(self, op: str, source: str, target: str, axes: Iterable[int]) -> onnx.NodeProto:
        """A Squeeze or an Unsqueeze."""
        if self.opset < 13:
            return helper.make_node(op, [source], [target], self.name(op), axes=list(axes))
        stored = self.store("axes", np.array(list(axes), np.int64))
        return helper.make_node(op, [source, stored], [target], self.name(op))

    def prune(self) -> set[str]:
        """Drop the nodes that no output needs. Returns the tensors that are needed."""
        wanted, kept = set(self.outputs), []
        for node in reversed(self.nodes):
            if wanted.intersection(filter(None, node.output)):
                wanted.update(reads(node))
                kept.append(node)
        self.nodes = kept[::-1]
        return wanted

    def finish(self) -> None:
        """Write the nodes back, without the weights and the opsets that they do not use."""
        graph, wanted = self.model.graph, self.prune()
        del graph.node[:]
        graph.node.extend(self.nodes)
        unused = {tensor.name for tensor in graph.initializer} - wanted
        _drop(graph.initializer, lambda own: own.name in unused)
        _drop(graph.input, lambda own: own.name in unused)
        _drop(graph.value_info, lambda own: own.name not in wanted)
        inner = [node for function in self.model.functions for node in function.node]
        domains = {"", "ai.onnx", *(node.domain for node in nested([*self.nodes, *inner]))}
        _drop(self.model.opset_import, lambda own: own.domain not in domains)


def _drop(field: Any, unwanted: Any) -> None:
    for index in reversed(range(len(field))):
        if unwanted(field[index]):
            del field[index]


def set_attributes(node: onnx.NodeProto, **values: Any) -> None:
    """None removes one."""
    _drop(node.attribute, lambda own: own.name in values)
    node.attribute.extend(helper.make_attribute(k, v) for k, v in values.items() if v is not None)
