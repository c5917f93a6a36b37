"""Parameters, bytes and arithmetic. One multiply-add is one FLOP, as in fvcore."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, Any, TypedDict

from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.native.bundle import WEIGHTS, read_manifest

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint


class Size(TypedDict):
    precision: str
    parameters: int
    nonzero_parameters: int  # all but the zero weights: a bias of zero was not pruned
    bytes: int  # the weights as stored, indices and scales included
    file_bytes: int | None  # all that is on disk
    mflops: float | None  # for one beat: convolutions, linear and recurrent layers, zeros included
    executed_mflops: float | None  # what the engine really does


_RECURRENT = ("lstm", "gru", "rnn_tanh", "rnn_relu")


def _recurrent_multiply_adds(inputs: list[Any], outputs: list[Any]) -> int:
    """Every weight, once for each step. The arguments are values of a traced graph."""
    shapes = [weight.type().sizes() for weight in inputs[2].node().inputs()]
    steps = math.prod(inputs[0].type().sizes()[:2])
    return steps * sum(math.prod(shape) for shape in shapes if len(shape) == 2)


def multiply_adds(checkpoint: Checkpoint) -> int:
    import torch

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # fvcore uses PyTorch's deprecated tracer
        from fvcore.nn import FlopCountAnalysis

        count = FlopCountAnalysis(checkpoint.network, torch.zeros(1, *checkpoint.card.input.shape))
        count.unsupported_ops_warnings(False).uncalled_modules_warnings(False)
        for name in _RECURRENT:
            count.set_op_handle(f"aten::{name}", _recurrent_multiply_adds)
        by_operator = count.by_operator()
    return int(
        sum(by_operator[name] for name in ("conv", "linear", "addmm", "matmul", *_RECURRENT))
    )


def measure_size(artefact: Artefact) -> Size:
    nominal: int | None
    executed: int | None
    if artefact.kind == "checkpoint":
        from leanbeat.train.checkpoint import stored_tensors

        checkpoint = artefact.checkpoint
        tensors = list(checkpoint.network.parameters())
        parameters = sum(p.numel() for p in tensors)
        nonzero = sum(int(p.count_nonzero()) if p.dim() > 1 else p.numel() for p in tensors)
        stored = sum(tensor.nbytes for tensor in stored_tensors(checkpoint).values())
        executed = nominal = multiply_adds(checkpoint)
    elif artefact.kind in ("onnx", "tensorrt"):
        graph = artefact.graph
        stored = graph.stored_bytes
        parameters, nonzero = graph.parameters()
        nominal = graph.multiply_adds()
        executed = nominal if artefact.kind == "onnx" else None  # TensorRT does not say
    else:
        manifest = read_manifest(artefact.file)
        stored = (artefact.file / WEIGHTS).stat().st_size
        parameters, nonzero = manifest.parameters, manifest.nonzero_parameters
        nominal, executed = manifest.multiply_adds, manifest.executed_multiply_adds
    path = artefact.path
    files = [] if path is None else [path] if path.is_file() else list(path.iterdir())
    return Size(
        precision=artefact.precision,
        parameters=parameters,
        nonzero_parameters=nonzero,
        bytes=stored,
        file_bytes=sum(file.stat().st_size for file in files if file.is_file()) or None,
        mflops=None if nominal is None else nominal / 1e6,
        executed_mflops=None if executed is None else executed / 1e6,
    )
