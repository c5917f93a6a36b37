"""An ONNX graph as a PyTorch network of ordinary layers, which can be pruned and fine-tuned.

The result is a `Traced`, like a user's own module, so it is stored and exported as those are. The
converters on PyPI need torchvision, and give modules that neither a checkpoint can hold nor
torch-pruning narrow.
"""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from leanbeat.base.errors import InputError
from leanbeat.deploy.foreign import copy_onnx
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.runner import Runner
from leanbeat.deploy.to_pytorch.builder import Builder, Node
from leanbeat.deploy.to_pytorch.operators import OPERATORS
from leanbeat.deploy.verify import FLOAT_TOLERANCE
from leanbeat.ecg.card import TRACED, Card
from leanbeat.train.checkpoint import Checkpoint
from leanbeat.train.custom.adapt import adapted
from leanbeat.train.custom.inspection import masks_of
from leanbeat.train.fit import predict

_CHECKED_WINDOWS = 5


class NotTrainable(InputError):
    def __init__(self, name: str, reason: str) -> None:
        super().__init__(
            f"{name} cannot be brought into PyTorch to be fine-tuned ({reason}): give its PyTorch "
            "network with --model package.module:factory, or use `quantize` without --qat"
        )


def _network(graph: Graph, reference: Runner, name: str) -> torch.nn.Module:
    """From windows to rows. It is refused unless it gives just what `reference` does."""
    if unknown := sorted({node.op_type for node in graph.nodes} - OPERATORS.keys()):
        raise NotTrainable(name, f"it uses {', '.join(unknown)}")
    build, where = Builder(graph), ""
    shape = (_CHECKED_WINDOWS, *graph.input_shape)
    windows = np.random.default_rng(0).standard_normal(shape, np.float32)
    try:
        for proto in graph.nodes:
            where = f"at {proto.op_type} {proto.name!r}: "
            found = OPERATORS[proto.op_type](Node(proto, build))
            results = found if isinstance(found, list) else [found]
            build.values.update(zip(proto.output, results, strict=False))
        where = ""
        network = adapted(build.network(), list(graph.inputs.values()))
        rows = predict(network, windows)
    except Exception as error:  # PyTorch refuses what it lacks in many ways
        raise NotTrainable(name, where + str(error).partition("\n")[0][:160]) from error
    wanted = reference.rows(windows)
    limit = FLOAT_TOLERANCE * max(np.ptp(wanted), np.abs(wanted).max())
    if rows.shape != wanted.shape or not np.abs(rows - wanted).max() <= limit:
        raise NotTrainable(name, "its copy there gives other outputs")
    return network


def to_checkpoint(path: Path, card: Card, reference: Runner, name: str) -> Checkpoint:
    """`reference` runs the file as it is."""
    if card.input.any_length:
        raise NotTrainable(name, "its windows have no one length")
    with tempfile.TemporaryDirectory() as folder:
        copy_onnx(path, Path(folder, "tidy.onnx"), card)
        network = _network(Graph(Path(folder, "tidy.onnx")), reference, name)
    settings = {} if card.outputs else {"softmax": card.gives_probabilities}
    card = replace(card, architecture=TRACED, settings=settings)
    return Checkpoint(network, card, masks_of(network))
