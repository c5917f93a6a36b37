"""Folding into a convolution the bias and the batch norm that Keras writes as Add and Mul."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container

import numpy as np
import onnx

from leanbeat.deploy.rewrite.draft import Draft, reads


def _per_channel(array: np.ndarray | None, channels: int) -> np.ndarray | None:
    """A constant's value for each channel of (batch, channels, samples), if that is all it has."""
    if array is None or array.shape not in ((), (1, 1, 1), (1, channels, 1)):
        return None
    return np.broadcast_to(array.ravel(), channels)


def _fold(draft: Draft, conv: onnx.NodeProto, op: str, constant: str) -> bool:
    weights = draft.constants[conv.input[1]]
    row = _per_channel(draft.constants.get(constant), len(weights))
    has_bias = any(conv.input[2:])
    bias = draft.constants.get(conv.input[2]) if has_bias else np.zeros(len(weights), weights.dtype)
    if row is None or bias is None:
        return False
    if op == "Mul":
        conv.input[1] = draft.store(conv.input[1], weights * row[:, None, None])
    del conv.input[2:]
    conv.input.append(draft.store(constant, bias * row if op == "Mul" else bias + row))
    return True


def fold_into_convolutions(draft: Draft, named: Container[str]) -> None:
    """`named` holds the outputs of 1-D convolutions whose weights are constants."""
    draft.prune()
    readers = Counter([*draft.outputs, *(name for node in draft.nodes for name in reads(node))])
    convs = {node.output[0]: node for node in draft.nodes if node.output[0] in named}
    kept = []
    for node in draft.nodes:
        pair = list(node.input) if node.op_type in ("Add", "Mul") else ["", ""]
        source, other = pair if pair[0] in convs else pair[::-1]
        conv = convs.get(source)
        if conv is not None and readers[source] == 1 and _fold(draft, conv, node.op_type, other):
            conv.output[0] = node.output[0]
            convs[node.output[0]] = convs.pop(source)
        else:
            kept.append(node)
    draft.nodes = kept
