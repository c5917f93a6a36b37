"""An ONNX file read for analysis: its constants, its shapes, and its card."""

from __future__ import annotations

import math
from functools import cached_property
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import numpy_helper

from leanbeat.base.errors import InputError
from leanbeat.compress.int8.recurrent import RECURRENT
from leanbeat.deploy.constants import Quantised, attributes, literal, real
from leanbeat.deploy.shapes import Inference, opset_of, sides_of
from leanbeat.ecg.card import KEY, Card
from leanbeat.ecg.windows.inputs import WANTED, joined_shape, takes_beats

__all__ = ["Graph", "Quantised", "attributes", "opset_of"]

# The operators of ONNX Runtime's other form of int8, and which of their inputs holds the weights.
_INTEGER_PRODUCTS = {
    **dict.fromkeys(("QLinearConv", "QLinearMatMul", "QGemm"), (3,)),
    **dict.fromkeys(("ConvInteger", "MatMulInteger", "DynamicQuantizeMatMul"), (1,)),
}
_WEIGHT_INPUTS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("Conv", "ConvTranspose", "Gemm", "MatMul", "Einsum"), (1,)),
    **dict.fromkeys(RECURRENT, (1, 2)),
    **_INTEGER_PRODUCTS,
}
PROBE_BATCH = 3  # a free batch axis is found by comparing the shapes for this with those for 1


class Graph:
    """`nodes` are those that compute on the inputs; the rest have become `constants`.

    `inputs` and `outputs` hold their shapes for one window, and `shapes` are those for `batch`.
    """

    def __init__(self, path: Path) -> None:
        try:
            model = onnx.load(path, format="protobuf")
            self._read(model, path)
        except InputError:
            raise
        except (
            DecodeError,
            ValueError,
            LookupError,
            TypeError,
            RuntimeError,
            onnx.checker.ValidationError,
            onnx.shape_inference.InferenceError,
        ) as error:
            raise InputError(
                f"{path} is truncated or is no valid ONNX file ({error}): copy or export it again, "
                "with any .data file beside it"
            ) from error

    def _read(self, model: onnx.ModelProto, path: Path) -> None:
        if not model.graph.node or not model.opset_import:
            raise ValueError("it holds no whole graph")
        text = next((p.value for p in model.metadata_props if p.key == KEY), None)
        self.card = None if text is None else Card.from_json(text, path)
        stored = {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
        # Copied, because a node would keep the whole parsed file in memory.
        nodes = [onnx.NodeProto.FromString(node.SerializeToString()) for node in model.graph.node]
        literals = [literal(node) for node in nodes if node.op_type == "Constant"]
        self.stored_bytes = sum(array.nbytes for array in (*stored.values(), *literals))
        self._read_inputs([own for own in model.graph.input if own.name not in stored], path)
        self.opset = opset_of(model)
        self._source = nodes, stored, [onnx.helper.make_opsetid("", self.opset)]
        found = self._infer(self.batch)
        self.nodes, self.constants, self.folded = found.nodes, found.constants, found.folded
        self.shapes, self.kinds, self._found = found.shapes, found.kinds, found
        self.makers = {name: node for node in self.nodes for name in node.output}
        self.outputs = {value.name: self._output_shape(value) for value in model.graph.output}
        self.input, self.output = next(iter(self.inputs)), model.graph.output[0].name  # the first

    def _read_inputs(self, inputs: list[onnx.ValueInfoProto], path: Path) -> None:
        sides = [sides_of(value) for value in inputs]
        self.any_length = bool(self.card and self.card.input.any_length)
        if self.card and self.any_length and sides:
            sides[0][2:3] = self.card.input.shape[1:]
        floats = all(own.type.tensor_type.elem_type == onnx.TensorProto.FLOAT for own in inputs)
        if not (floats and all(sides) and takes_beats([own[1:] for own in sides])):
            raise InputError(f"{path} is not a model of ECG windows: it needs {WANTED}")
        if len({own[0] for own in sides} - {0}) > 1:
            raise InputError(f"the inputs of {path} differ in their first axis: it needs {WANTED}")
        self._free_batch = not any(own[0] for own in sides)
        self.batch = max(1, *(own[0] for own in sides))  # of `shapes`: 1, unless the file fixes it
        self.inputs = {value.name: tuple(own[1:]) for value, own in zip(inputs, sides, strict=True)}
        self.input_shape = joined_shape(list(self.inputs.values()))

    def _infer(self, batch: int) -> Inference:
        nodes, stored, opsets = self._source
        inputs = {name: (batch, *shape) for name, shape in self.inputs.items()}
        return Inference(nodes, stored, inputs, opsets)

    def _output_shape(self, value: onnx.ValueInfoProto) -> tuple[int, ...]:
        """For one window."""
        if value.name not in self.shapes:
            return tuple(sides_of(value)[1:])
        shape = list(self.shapes[value.name])
        if self.batch in shape[: 1 if self.batch == 1 else None]:
            shape.remove(self.batch)
        return tuple(shape)

    @cached_property
    def batched(self) -> tuple[int, Inference]:
        """A batch of several windows, unless the file fixes it at one, and the shapes for it."""
        if self._free_batch:
            return PROBE_BATCH, self._infer(PROBE_BATCH)
        return self.batch, self._found

    def array(self, name: str) -> np.ndarray:
        return real(self.constants[name])

    def _weights(self) -> list[tuple[onnx.NodeProto, np.ndarray]]:
        found = [
            (node, self.constants[node.input[index]])
            for node in self.nodes
            for index in _WEIGHT_INPUTS.get(node.op_type, ())
            if index < len(node.input) and node.input[index] in self.constants
        ]
        return [(node, w.values if isinstance(w, Quantised) else w) for node, w in found]

    @cached_property
    def precision(self) -> str:
        kinds = {weight.dtype for _, weight in self._weights()}
        rounds = any(node.op_type == "QuantizeLinear" for node in self.nodes)
        if rounds or any(kind.kind in "iu" for kind in kinds):
            return "int8"
        if any(a.dtype.name.startswith("float8") for a in self._source[1].values()):
            return "fp8"
        return "fp16" if np.dtype(np.float16) in kinds else "fp32"

    def parameters(self) -> tuple[int, int]:
        """All, and all but the weights that are zero. Running statistics are not counted."""
        learned = {"BatchNormalization": slice(1, 3), "Conv": slice(2, 3), "Gemm": slice(2, 3)}
        learned |= {"Add": slice(2), "Mul": slice(2), "ConvTranspose": slice(2, 3)}
        learned |= dict.fromkeys(RECURRENT, slice(3, 4))
        others = sum(
            self.array(name).size
            for node in self.nodes
            for name in node.input[learned.get(node.op_type, slice(0))]
            if name in self.constants and self.array(name).dtype.kind == "f"
        )
        weights = [weight for _, weight in self._weights()]
        nonzero = sum(int(np.count_nonzero(weight)) for weight in weights)
        return others + sum(weight.size for weight in weights), others + nonzero

    def _products(self, node: onnx.NodeProto) -> int:
        """For the whole batch."""
        given, other = (self.shapes[name] for name in node.input[:2])
        if node.op_type in RECURRENT:  # of (steps, batch, features)
            return given[0] * given[1] * sum(math.prod(self.shapes[n]) for n in node.input[1:3])
        if node.op_type == "ConvTranspose":
            return math.prod(given) * math.prod(other[1:])
        outputs = math.prod(self.shapes[node.output[0]])
        weights = self.shapes[node.input[_WEIGHT_INPUTS[node.op_type][0]]]
        if "Conv" in node.op_type:
            return outputs * math.prod(weights[1:])
        if node.op_type != "Einsum":
            return outputs * given[0 if attributes(node).get("transA") else -1]
        terms, _, kept = attributes(node)["equation"].decode().replace(" ", "").partition("->")
        first, _, second = terms.partition(",")
        before, _, after = first.partition("...")
        sides = [*zip(before, given, strict=False), *zip(after[::-1], given[::-1], strict=False)]
        return outputs * math.prod(n for own, n in sides if own in second and own not in kept)

    def multiply_adds(self) -> int | None:
        """Of convolutions, matrix products and recurrent layers, for one beat."""
        nodes = [n for n in self.nodes if n.op_type in _WEIGHT_INPUTS and len(n.input) > 1]
        try:
            return sum(map(self._products, nodes)) // self.batch
        except KeyError:  # a shape is unknown
            return None
