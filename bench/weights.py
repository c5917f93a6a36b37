"""A model's weights in brief: their histogram, and the zeros in each layer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx

from leanbeat.compress.int8.graph_layers import weighted
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.graph import Graph

BINS = 60
_SAMPLED = 100_000  # weights, to find how far the histogram must reach


def layer_names(graph: Graph) -> dict[str, str]:
    """Of each node that holds weights, the name that its network gave the layer."""
    stored = [onnx.TensorProto(name=name) for name in graph.constants]
    return weighted(onnx.GraphProto(node=graph.nodes, initializer=stored))


def layer_weights(model: Artefact) -> dict[str, np.ndarray]:
    """Of a checkpoint or an ONNX file, without biases and norms. Each layer's are flat."""
    if model.kind == "checkpoint":
        from leanbeat.compress.pruning.prunable import layer_of

        tensors = model.checkpoint.network.named_parameters()
        found = [(layer_of(name), tensor.detach().numpy()) for name, tensor in tensors]
    else:
        graph, names = model.graph, layer_names(model.graph)
        found = [
            (names[node.name] or node.output[0], graph.array(name))
            for node in graph.nodes
            for name in node.input[1:3]
            if node.name in names and name in graph.constants
        ]
    layers: dict[str, list[np.ndarray]] = {}
    for name, array in found:
        if array.ndim > 1 and array.size and array.dtype.kind == "f":
            layers.setdefault(name, []).append(array.ravel())
    return {name: np.concatenate(arrays) for name, arrays in layers.items()}


def histogram(layers: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """`counts` are of non-zero weights, from -`reach` to `reach`: all but the largest 0.1%."""
    values = np.concatenate([np.empty(0, np.float32), *layers.values()])
    kept = values[(values != 0) & np.isfinite(values)]
    sample = np.abs(kept[:: max(1, len(kept) // _SAMPLED)])
    reach = float(f"{np.quantile(sample, 0.999):.3g}") if len(kept) else 1.0
    counts = np.histogram(kept, BINS, (-reach, reach))[0].tolist()
    zeros = int(np.count_nonzero(values == 0))
    return {"weights": len(values), "zeros": zeros, "reach": reach, "counts": counts}


def sparsity(layers: Mapping[str, np.ndarray]) -> dict[str, list[Any]]:
    return {
        "layers": list(layers),
        "weights": [values.size for values in layers.values()],
        "zeros": [int(np.count_nonzero(values == 0)) for values in layers.values()],
    }
