"""An int8 graph for CPUs, rewritten in the one form that TensorRT takes.

Activations become int8 with no zero point, and biases float32. After a ReLU that leaves 128 of the
256 levels, so only the inputs of int8 layers are still rounded. TensorRT wants them there, and
picks the precision of the tensors between them itself.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import onnx
from onnx import helper, numpy_helper

from leanbeat.base.errors import InputError
from leanbeat.compress.int8.graph_layers import PRODUCTS

_INTEGER_OPERATORS = ("QLinear", "QGemm", "ConvInteger", "MatMulInteger", "DynamicQuantize")
_NEVER_NEGATIVE = ("Relu", "Sigmoid", "Softmax")
_SIGN_KEEPING = ("MaxPool", "AveragePool", "GlobalAveragePool", "Flatten", "Reshape", "Identity")


def _refusal(what: str) -> InputError:
    return InputError(
        f"TensorRT cannot take this int8 file, which has {what}: "
        "export its float32 model with --precision int8"
    )


def _read_elsewhere(graph: onnx.GraphProto) -> set[str]:
    """The names that are the graph's outputs, or that its branches and loops use."""
    names = {value.name for value in graph.output}
    for inner in (a.g for node in graph.node for a in node.attribute if a.HasField("g")):
        names |= _read_elsewhere(inner) | {name for node in inner.node for name in node.input}
    return names


class _Rewrite:
    def __init__(self, graph: onnx.GraphProto) -> None:
        self.graph = graph
        self.stored = {tensor.name: tensor for tensor in graph.initializer}
        self.makers = {name: node for node in graph.node for name in node.output}
        self.readers: dict[str, list[onnx.NodeProto]] = defaultdict(list)
        for node in graph.node:
            for name in node.input:
                self.readers[name].append(node)
        self.nodes: list[onnx.NodeProto] = []
        self.lasting = _read_elsewhere(graph)

    def constant(self, name: str) -> np.ndarray | None:
        maker = self.makers.get(name)
        if maker is not None and maker.op_type == "Identity":
            return self.constant(maker.input[0])
        if maker is not None and maker.op_type == "Constant" and maker.attribute[0].name == "value":
            return numpy_helper.to_array(maker.attribute[0].t)
        return numpy_helper.to_array(self.stored[name]) if name in self.stored else None

    def store(self, name: str, values: np.ndarray) -> str:
        self.graph.initializer.append(numpy_helper.from_array(values, name))
        return name

    def grid(self, node: onnx.NodeProto, kind: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """The node's scale and zero point. `kind` is the zero point's type if it has none."""
        scale, *zero = (self.constant(name) for name in node.input[1:] if name)
        if scale is None or any(point is None for point in zero):
            raise _refusal("scales that are computed as it runs")
        return scale, np.asarray(zero[0]) if zero else np.zeros(scale.shape, kind)

    def never_negative(self, name: str) -> bool:
        maker = self.makers.get(name)
        if maker is None or maker.op_type in _NEVER_NEGATIVE:
            return maker is not None
        if maker.op_type == "QuantizeLinear":
            zero = self.grid(maker, np.dtype(np.uint8))[1]
            return bool((zero == np.iinfo(zero.dtype).min).all())
        passes = maker.op_type in (*_SIGN_KEEPING, "DequantizeLinear")
        return passes and self.never_negative(maker.input[0])

    def feeds_int8_layer(self, name: str) -> bool:
        layers = (reader for reader in self.readers[name] if reader.op_type in PRODUCTS)
        weights = (self.makers.get(layer.input[1]) for layer in layers)
        return any(maker and maker.op_type == "DequantizeLinear" for maker in weights)

    def weight(self, node: onnx.NodeProto, values: np.ndarray) -> None:
        scale, zero = self.grid(node, values.dtype)
        if values.dtype == np.int32:  # a bias
            self.store(node.output[0], (values - zero).astype(np.float32) * scale)
        elif values.dtype != np.int8 or zero.any():
            raise _refusal("weights that are not symmetric int8")
        else:
            self.nodes.append(node)

    def activation(self, quantize: onnx.NodeProto, dequantize: onnx.NodeProto) -> None:
        scale, zero = self.grid(quantize, np.dtype(np.uint8))
        if zero.dtype == np.int8 and not zero.any():
            self.nodes += [quantize, dequantize]
            return
        if scale.size > 1 or zero.dtype not in (np.int8, np.uint8):
            raise _refusal("activations that are not 8 bits on one scale")
        source, result, limits = quantize.input[0], dequantize.output[0], np.iinfo(zero.dtype)
        below, above = zero.item() - limits.min, limits.max - zero.item()
        steps: list[tuple[str, list[str]]] = []
        # A quantiser drops a ReLU whose work its own lower limit does.
        if below == 0 and not self.never_negative(source):
            steps.append(("Relu", []))
        if self.feeds_int8_layer(result):
            step = np.array(scale.item() * max(below, above) / 127, scale.dtype)
            grid = [
                self.store(f"{result}#scale", step),
                self.store(f"{result}#zero", np.zeros((), np.int8)),
            ]
            steps += [("QuantizeLinear", grid), ("DequantizeLinear", grid)]
        if not steps and result not in self.lasting:
            for reader in self.readers[result]:
                reader.input[:] = [source if name == result else name for name in reader.input]
            return
        for kind, others in steps or [("Identity", [])]:
            name = f"{result}#{kind}"
            self.nodes.append(helper.make_node(kind, [source, *others], [name], name))
            source = name
        self.nodes[-1].output[0] = result

    def run(self) -> None:
        for node in self.graph.node:
            if node.op_type.startswith(_INTEGER_OPERATORS):
                raise _refusal(f"the operator {node.op_type}")
            if node.op_type == "QuantizeLinear":
                if any(r.op_type != "DequantizeLinear" for r in self.readers[node.output[0]]):
                    raise _refusal("operators that work on integers")
            elif node.op_type != "DequantizeLinear":
                self.nodes.append(node)
            elif (values := self.constant(node.input[0])) is not None:
                self.weight(node, values)
            elif (maker := self.makers.get(node.input[0])) and maker.op_type == "QuantizeLinear":
                self.activation(maker, node)
            else:
                raise _refusal("operators that work on integers")


def make_symmetric(model: onnx.ModelProto) -> None:
    """In place. The weights keep their values, and the layers their names."""
    graph, rewrite = model.graph, _Rewrite(model.graph)
    rewrite.run()
    # A QuantizeLinear that is kept comes once for each of its readers.
    nodes = {tuple(node.output): node.SerializeToString() for node in rewrite.nodes}
    del graph.node[:], graph.value_info[:]
    graph.node.extend(map(onnx.NodeProto.FromString, nodes.values()))
    used = rewrite.lasting | {name for node in graph.node for name in node.input}
    for values in (graph.initializer, graph.input):
        for index in reversed(range(len(values))):
            if values[index].name in rewrite.stored and values[index].name not in used:
                del values[index]
