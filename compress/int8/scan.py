"""Which layers int8 harms most: each is rounded alone, in a graph that is otherwise float32."""

from __future__ import annotations

import numpy as np
import onnx
from onnx import helper

from leanbeat.base.progress import Progress, tracked
from leanbeat.compress.int8.graph_layers import weighted
from leanbeat.compress.session import cpu_session
from leanbeat.ecg.outputs import Output, Values, join_outputs
from leanbeat.ecg.windows.inputs import split
from leanbeat.ecg.windows.ragged import even_batches

BATCH = 256


def fixed_batch(model: onnx.ModelProto) -> int:
    """0 if it is free."""
    return max(0, next(iter(_inputs(model).values()))[0])


def _inputs(model: onnx.ModelProto) -> dict[str, list[int]]:
    """Their shapes, by name."""
    stored = {tensor.name for tensor in model.graph.initializer}
    return {
        value.name: [side.dim_value for side in value.type.tensor_type.shape.dim]
        for value in model.graph.input
        if value.name not in stored
    }


def feeds(model: onnx.ModelProto, windows: np.ndarray, most: int) -> list[dict[str, np.ndarray]]:
    """Batches that the model takes. Under a fixed batch size, the last is filled with repeats."""
    inputs, fixed = _inputs(model), fixed_batch(model)
    shapes = [shape[1:] for shape in inputs.values()]
    batches = (
        windows[np.resize(rows, fixed or len(rows)), :, :length]
        for rows, length in even_batches(windows, fixed or most)
    )
    return [dict(zip(inputs, split(batch, shapes), strict=True)) for batch in batches]


def outputs(model: onnx.ModelProto, windows: np.ndarray) -> np.ndarray:
    """Its rows for the windows."""
    session, fixed = cpu_session(model.SerializeToString(), 1), fixed_batch(model)
    places = [chosen for chosen, _ in even_batches(windows, fixed or BATCH)]
    rows = [
        join_outputs(session.run(None, feed), fixed or len(chosen))[: len(chosen)]
        for chosen, feed in zip(places, feeds(model, windows, BATCH), strict=True)
    ]
    return np.concatenate(rows)[np.argsort(np.concatenate(places))]


def distance(rows: np.ndarray, reference: np.ndarray, output: Output) -> float:
    """The mean square of their differences, as shares of the range of each output."""
    pairs = zip(output.rows_by_part(rows), output.rows_by_part(reference), strict=True)
    return sum(float(np.mean(((a - b) / (np.ptp(b) or 1)) ** 2)) for a, b in pairs)


def _alone(real: onnx.ModelProto, int8: onnx.ModelProto, name: str) -> onnx.ModelProto:
    """`real`, with one node's input, weights and output rounded as they are in `int8`."""
    model = onnx.ModelProto()
    model.CopyFrom(real)
    at, node = next((i, n) for i, n in enumerate(model.graph.node) if n.name == name)
    twin = next(n for n in int8.graph.node if n.name == name)
    makers = {n.output[0]: n for n in int8.graph.node if n.op_type == "DequantizeLinear"}
    stored = {tensor.name: tensor for tensor in int8.graph.initializer}
    before: list[onnx.NodeProto] = []
    after: list[onnx.NodeProto] = []

    def pair(source: str, grid: list[str], target: str) -> list[onnx.NodeProto]:
        return [
            helper.make_node("QuantizeLinear", [source, *grid], [f"{target}#bytes"]),
            helper.make_node("DequantizeLinear", [f"{target}#bytes", *grid], [target]),
        ]

    for index, maker in enumerate(map(makers.get, twin.input)):
        if maker is None:
            continue
        rounded = f"{name}#{index}"
        if maker.input[0] in stored:
            before.append(helper.make_node(maker.op_type, maker.input, [rounded]))
            before[-1].attribute.extend(maker.attribute)
        else:
            before += pair(node.input[index], maker.input[1:], rounded)
        node.input[index] = rounded
    for reader in int8.graph.node:
        if reader.op_type == "QuantizeLinear" and reader.input[0] == twin.output[0] and not after:
            after = pair(f"{name}#exact", reader.input[1:], node.output[0])
            node.output[0] = f"{name}#exact"
    needed = {source for added in before + after for source in added.input}
    present = {tensor.name for tensor in model.graph.initializer}
    model.graph.initializer.extend(stored[key] for key in needed & stored.keys() - present)
    for offset, added in [*enumerate(before), *enumerate(after, len(before) + 1)]:
        model.graph.node.insert(at + offset, added)
    return model


def by_harm(
    real: onnx.ModelProto,
    int8: onnx.ModelProto,
    windows: np.ndarray,
    output: Output,
    progress: Progress,
) -> list[str]:
    """The weighted nodes, the one whose rounding moves the outputs most first."""

    def rows(model: onnx.ModelProto) -> np.ndarray:
        """A logit that is far ahead changes no label, so logits are compared after a sigmoid."""
        pairs = zip(output.rows_by_part(outputs(model, windows)), output.parts, strict=True)
        return np.hstack([own if isinstance(p, Values) else np.tanh(own / 2) for own, p in pairs])

    reference, harm = rows(real), {}
    for name in tracked(list(weighted(real.graph)), "scanning layers", progress):
        harm[name] = distance(rows(_alone(real, int8, name)), reference, output)
    return sorted(harm, key=lambda name: -harm[name])
