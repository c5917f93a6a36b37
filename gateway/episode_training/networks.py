"""From features to the int8 numbers that ecg/monitor/monitor_network.h runs.

A network takes the same way as any model: the fit loop, ONNX export and the int8 quantiser.
"""

from __future__ import annotations

import ctypes
import tempfile
import textwrap
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import numpy_helper
from torch import nn

from leanbeat.compress.quantize import quantize
from leanbeat.compress.settings import Int8
from leanbeat.deploy.export import export_onnx
from leanbeat.ecg.beats import OWN, Beats
from leanbeat.ecg.card import EXTERNAL, Card
from leanbeat.ecg.splits import Split
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.train.checkpoint import Checkpoint
from leanbeat.train.fit import Execution, fit
from leanbeat.train.recipes import TrainingRecipe

LAYERS = (32, 16)


@dataclass(frozen=True)
class Weights:
    """The two arrays of an lb_network."""

    weights: np.ndarray  # int8
    numbers: np.ndarray  # float32

    def as_struct(self) -> ctypes.Array[ctypes.c_void_p]:
        return (ctypes.c_void_p * 2)(self.weights.ctypes.data, self.numbers.ctypes.data)

    def as_c(self, name: str) -> str:
        arrays = {
            f"int8_t lb_{name}_weights": map(str, self.weights.tolist()),
            f"float lb_{name}_numbers": (f"{value:.8e}f" for value in self.numbers.tolist()),
        }
        return "".join(
            f"\nstatic const {declared}[] = {{\n"
            f"{textwrap.indent(textwrap.fill(', '.join(values), 96), '    ')}}};\n"
            for declared, values in arrays.items()
        )


def _network(features: int, classes: int, dropout: float) -> nn.Module:
    first, second = LAYERS
    return nn.Sequential(
        nn.Flatten(),
        nn.Dropout(dropout),
        nn.Linear(features, first),
        nn.ReLU(),
        nn.Linear(first, second),
        nn.ReLU(),
        nn.Linear(second, classes),
    )


def weights_of(model: onnx.ModelProto) -> Weights:
    """Of a graph of three int8 Gemm nodes, in QuantizeLinear and DequantizeLinear form."""
    constants = {own.name: numpy_helper.to_array(own) for own in model.graph.initializer}
    makers = {node.output[0]: node for node in model.graph.node}

    def operands(name: str) -> list[np.ndarray]:
        """What the DequantizeLinear that gives `name` takes, as far as it is constant."""
        return [constants[own] for own in makers[name].input if own in constants]

    weights, numbers = [], []
    for node in (node for node in model.graph.node if node.op_type == "Gemm"):
        (step, zero), (levels, scales, *_) = map(operands, node.input[:2])
        bias = constants.get(node.input[2])
        if bias is None:
            bias = np.multiply(*operands(node.input[2])[:2])
        weights.append(levels.ravel())
        numbers += [np.ravel(step), np.ravel(zero), step * scales, bias]
    return Weights(np.concatenate(weights), np.concatenate(numbers).astype(np.float32))


def int8_graph(
    train: Beats, recipe: TrainingRecipe, dropout: float, seed: int = 0
) -> onnx.ModelProto:
    """`train` has a row of features for each window."""
    features = train.windows.shape[2]
    card = Card(EXTERNAL, {}, train.classes, InputRecipe.given(1, features), Split(), task=OWN)
    torch.manual_seed(seed)
    start = Checkpoint(_network(features, len(train.classes), dropout), card)
    fitted = fit(start, train, train.spread(256), recipe, Execution(seed, "cpu", "fp32"))
    with tempfile.TemporaryDirectory() as folder:
        real, int8 = Path(folder, "real.onnx"), Path(folder, "int8.onnx")
        export_onnx(fitted.network, fitted.card, real)
        quantize(real, int8, fitted.card, train, int8=Int8(scan=False))
        return onnx.load(int8)


def header(af: Weights, vf: Weights) -> str:
    """The text of monitor_weights.h."""
    title = "/* The AF and VF networks, as `python -m measure.episodes networks` wrote them. */\n"
    return title + af.as_c("af") + vf.as_c("vf")
