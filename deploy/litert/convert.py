"""A whole graph, node by node."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path

import onnx

from leanbeat.deploy.graph import Graph
from leanbeat.deploy.litert import arithmetic, moves, weighted
from leanbeat.deploy.litert.tensors import Tensors, refusal


def _same(t: Tensors, node: onnx.NodeProto) -> None:
    t.named[node.output[0]] = t[node.input[0]]


def _quantize(t: Tensors, node: onnx.NodeProto) -> None:
    t.named[node.output[0]] = t.on_grid(t[node.input[0]], t.grid_of(node))


_OPERATORS: dict[str, Callable[[Tensors, onnx.NodeProto], None]] = {
    **dict.fromkeys(("Identity", "Dropout", "DequantizeLinear"), _same),
    "QuantizeLinear": _quantize,
    "Conv": weighted.conv,
    "ConvTranspose": weighted.conv_transpose,
    "BatchNormalization": weighted.batch_norm,
    **dict.fromkeys(("Gemm", "MatMul"), weighted.product),
    **dict.fromkeys(("MaxPool", "AveragePool"), weighted.pool),
    **dict.fromkeys(("Reshape", "Flatten", "Squeeze", "Unsqueeze"), moves.reshape),
    "Transpose": moves.transpose,
    "Concat": moves.concat,
    "Slice": moves.slice_,
    "Split": moves.split,
    "Gather": moves.gather,
    "Pad": moves.pad,
    "Resize": moves.resize,
    **dict.fromkeys(arithmetic.UNARY, arithmetic.unary),
    **dict.fromkeys(arithmetic.BINARY, arithmetic.binary),
    **dict.fromkeys(arithmetic.REDUCTIONS, arithmetic.reduction),
    **dict.fromkeys(("Softmax", "LogSoftmax"), arithmetic.softmax),
    "Clip": arithmetic.clip,
    "LayerNormalization": arithmetic.layer_norm,
}


def _for_batch(path: Path, batch: int) -> Graph:
    """Read anew, since what a graph works out from its shapes depends on the batch."""
    model = onnx.load(path, format="protobuf")
    stored = {tensor.name for tensor in model.graph.initializer}
    for value in model.graph.input:
        if value.name not in stored:
            value.type.tensor_type.shape.dim[0].dim_value = batch
    with tempfile.TemporaryDirectory() as folder:
        onnx.save(model, Path(folder, "fixed.onnx"))
        return Graph(Path(folder, "fixed.onnx"))


def to_tflite(path: Path, graph: Graph, batch: int) -> bytes:
    """`graph` is the file's. Inputs and outputs stay float32, in the graph's own shapes."""
    if batch != graph.batch:
        graph = _for_batch(path, batch)
    t = Tensors(graph, list(graph.outputs))
    for name, shape in graph.inputs.items():
        t.named[name] = t.new((batch, *shape), range(1 + len(shape)))
    inputs = [tensor.number for tensor in t.named.values()]
    for node in graph.nodes:
        if node.op_type not in _OPERATORS:
            raise refusal(node)
        if node.output[0] not in graph.shapes:
            raise refusal(node, "of unknown shape")
        if node.output[0] not in t.named:  # as a ReLU is, once the layer before has taken it over
            _OPERATORS[node.op_type](t, node)
    return t.file.finish(inputs, [t.taken(name, t[name].plain).number for name in graph.outputs])
