"""The layers of an ONNX graph that hold weights, under the names that their network gave them."""

from __future__ import annotations

from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import pairwise

import onnx

from leanbeat.base.errors import InputError
from leanbeat.compress.int8.recurrent import RECURRENT

PRODUCTS = ("Conv", "ConvTranspose", "Gemm", "MatMul")
_UNQUANTISED = ("Einsum", "DeformConv")


def layer_name(node: onnx.NodeProto) -> str:
    """One exporter calls a node /blocks/blocks.0/conv/Conv; the other keeps its weight's name."""
    if node.input[1].endswith(".weight"):
        return node.input[1].removesuffix(".weight")
    scopes = node.name.split("/")[1:-1]
    own = [s for s, inner in pairwise([*scopes, ""]) if not inner.startswith(f"{s}.")]
    return ".".join(own) or node.name


def weighted(graph: onnx.GraphProto, kinds: Sequence[str] = PRODUCTS + RECURRENT) -> dict[str, str]:
    """Each such node's name, with its layer's."""
    stored = {tensor.name for tensor in graph.initializer}
    nodes = (n for n in graph.node if n.op_type in kinds and stored.intersection(n.input[1:2]))
    return {node.name: layer_name(node) for node in nodes}


def unquantisable(graph: onnx.GraphProto) -> list[str]:
    return list(dict.fromkeys(weighted(graph, _UNQUANTISED).values()))


def matching(graph: onnx.GraphProto, patterns: Sequence[str]) -> list[str]:
    """The nodes of the layers that these shell-style patterns name, and of those within them."""
    layers, found = weighted(graph), []
    for pattern in patterns:
        own = [
            node
            for node, layer in layers.items()
            if fnmatchcase(layer, pattern) or fnmatchcase(layer, f"{pattern}.*")
        ]
        if not own:
            names = list(dict.fromkeys(layers.values()))
            shown = names if len(names) <= 12 else [*names[:8], "...", *names[-3:]]
            raise InputError(f"no layer is called {pattern!r}: use some of {', '.join(shown)}")
        found += own
    return list(dict.fromkeys(found))


def with_followers(graph: onnx.GraphProto, nodes: Sequence[str]) -> list[str]:
    """With the activations, poolings and sums right after them, which would round their outputs."""
    names, outputs = [], set[str]()
    for node in graph.node:
        follows = node.op_type in ("Relu", "MaxPool", "Add") and outputs.intersection(node.input)
        if node.name in nodes or follows:
            names.append(node.name)
            if node.op_type != "Add":  # or a whole residual stream would follow
                outputs.update(node.output)
    return names
