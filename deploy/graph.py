"""An ONNX file read for analysis: its constants, its shapes, and its card."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import helper, numpy_helper

from leanbeat.base.errors import InputError
from leanbeat.compress.int8.recurrent import RECURRENT
from leanbeat.deploy import shapes
from leanbeat.ecg.card import KEY, Card
from leanbeat.ecg.windows.inputs import WANTED, joined_shape, takes_beats

_WEIGHT_INPUTS: dict[str, tuple[int, ...]] = {
    "Conv": (1,),
    "Gemm": (1,),
    "MatMul": (1,),
    "ConvTranspose": (1,),
}
_WEIGHT_INPUTS |= dict.fromkeys(RECURRENT, (1, 2))


@dataclass(frozen=True)
class Quantised:
    """A constant that is stored as integers."""

    values: np.ndarray
    scale: np.ndarray  # broadcasts against `values`

    def real(self) -> np.ndarray:
        return self.values.astype(np.float32) * self.scale


def attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def opset_of(model: onnx.ModelProto) -> int:
    return max((o.version for o in model.opset_import if o.domain in ("", "ai.onnx")), default=0)


class Graph:
    """`nodes` are those that compute on the input; the rest have become `constants`."""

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
        self.stored_bytes = sum(array.nbytes for array in stored.values())
        self.constants: dict[str, np.ndarray | Quantised] = dict(stored)
        # Copied, because a node would keep the whole parsed file in memory.
        self.nodes = [
            onnx.NodeProto.FromString(node.SerializeToString())
            for node in model.graph.node
            if not self._fold(node)
        ]

        inputs = [value for value in model.graph.input if value.name not in stored]
        kinds = [value.type.tensor_type for value in inputs]
        sides = [[side.dim_value for side in kind.shape.dim] for kind in kinds]
        self.any_length = bool(self.card and self.card.input.any_length)
        if self.card and self.any_length and sides:
            sides[0][2:3] = self.card.input.shape[1:]
        if (
            len(model.graph.output) != 1
            or not takes_beats([own[1:] for own in sides])
            or any(
                not own or kind.elem_type != onnx.TensorProto.FLOAT
                for own, kind in zip(sides, kinds, strict=True)
            )
        ):
            raise InputError(f"{path} is not a beat classifier: it needs {WANTED}, and one output")
        self.batch = max(1, sides[0][0])  # of `shapes`: one beat, unless the file fixes more
        self.inputs = {value.name: tuple(own[1:]) for value, own in zip(inputs, sides, strict=True)}
        self.input, self.output = inputs[0].name, model.graph.output[0].name
        self.input_shape = joined_shape(list(self.inputs.values()))
        self.opset = opset_of(model)
        self.folded: dict[str, onnx.NodeProto] = {}  # what made the constants that were worked out
        self.shapes = self._infer_shapes(model)
        self.makers = {name: node for node in self.nodes for name in node.output}

    def _fold(self, node: onnx.NodeProto) -> bool:
        """Record the node's output as a constant, if it is one."""
        known = [self.constants.get(name) for name in node.input if name]
        if node.op_type == "Constant":
            value = helper.get_attribute_value(node.attribute[0])
            is_tensor = isinstance(value, onnx.TensorProto)
            array = numpy_helper.to_array(value) if is_tensor else np.array(value)
            self.constants[node.output[0]] = array
            self.stored_bytes += array.nbytes
        elif any(value is None for value in known):
            return False
        elif node.op_type == "Identity":
            self.constants[node.output[0]] = self.constants[node.input[0]]
        elif node.op_type == "DequantizeLinear" and not attributes(node).get("block_size"):
            values, scale, *zero = (self.array(name) for name in node.input if name)
            along = [1] * values.ndim
            if scale.size > 1:
                along[attributes(node).get("axis", 1)] = -1
            if zero and zero[0].any():
                values = values.astype(np.int32) - zero[0].reshape(along)
            self.constants[node.output[0]] = Quantised(values, scale.reshape(along))
        else:
            return False
        return True

    def _infer_shapes(self, model: onnx.ModelProto) -> shapes.Shapes:
        """For one batch. What is computed from shapes alone becomes a constant on the way."""
        given = {
            name: np.broadcast_to(np.float32(0), (self.batch, *shape))
            for name, shape in self.inputs.items()
        }
        while True:
            tensors = given | {
                name: np.broadcast_to(np.float32(0), c.values.shape)
                if isinstance(c, Quantised)
                else c
                for name, c in self.constants.items()
            }
            found = shapes.infer(self.nodes, tensors, model.opset_import, given)
            count = len(self.constants)
            for node in self.nodes:
                value = shapes.evaluate(node, self.constants, found, model.opset_import)
                if value is not None:
                    self.constants[node.output[0]], self.folded[node.output[0]] = value, node
            if len(self.constants) == count:
                return found
            self.nodes = [node for node in self.nodes if node.output[0] not in self.constants]

    def array(self, name: str) -> np.ndarray:
        constant = self.constants[name]
        return constant.real() if isinstance(constant, Quantised) else constant

    def _weights(self) -> list[tuple[onnx.NodeProto, np.ndarray]]:
        found = [
            (node, self.constants[node.input[index]])
            for node in self.nodes
            for index in _WEIGHT_INPUTS.get(node.op_type, ())
            if node.input[index] in self.constants
        ]
        return [(node, w.values if isinstance(w, Quantised) else w) for node, w in found]

    @property
    def precision(self) -> str:
        kinds = {weight.dtype for _, weight in self._weights()}
        if any(kind.kind in "iu" for kind in kinds):
            return "int8"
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

    def multiply_adds(self) -> int | None:
        """Of convolutions, matrix products and recurrent layers, for one beat."""
        total = 0
        for node, weight in self._weights():
            shape = self.shapes.get(node.output[0])
            if shape is None and node.op_type == "Gemm" and self.card:
                shape = (self.batch, 1)  # lost after computed slices; our models have a row a beat
            if shape is None:
                return None
            if node.op_type == "ConvTranspose":
                shape = self.shapes.get(node.input[0], shape)
            if node.op_type in RECURRENT:  # (steps, directions, batch, units)
                uses = shape[0] * shape[2]
            else:
                uses = math.prod(shape) // shape[1 if "Conv" in node.op_type else -1]
            total += weight.size * uses
        return total // self.batch
