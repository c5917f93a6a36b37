"""Collecting the layers and operations of a `Traced`, and running each as it is added."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, fx, nn

from leanbeat.compress.int8.graph_layers import layer_name
from leanbeat.deploy.graph import Graph, attributes
from leanbeat.train import layers
from leanbeat.train.custom.traced import FUNCTIONS, Result, Traced, stored_argument


@dataclass(frozen=True)
class Value(Result):
    """With what it is for some noise. The graph's shapes hold for one batch size, and the network
    must take any, so each operation is also run on twice as many windows."""

    single: Any
    double: Any  # its first windows are those of `single`

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.single.shape)

    @property
    def batch_axis(self) -> int:
        pairs = zip(self.single.shape, self.double.shape, strict=True)
        return [one != two for one, two in pairs].index(True)


class Builder:
    def __init__(self, graph: Graph) -> None:
        self.graph, noise = graph, torch.Generator().manual_seed(0)
        self.values: dict[str, Value] = {}
        for place, (name, shape) in enumerate(graph.inputs.items()):
            double = torch.randn(2 * graph.batch, *shape, generator=noise)
            self.values[name] = Value(place, double[: graph.batch], double)
        self.absorbed: dict[str, str] = {}  # the result of a node whose work was done before it
        # By its place, a result that only reorders another: that one, and the order of its axes.
        self.transposed: dict[int, tuple[Value, list[int]]] = {}
        self._operations: list[dict[str, Any]] = []
        self._layers: dict[str, nn.Module] = {}
        self._tensors: dict[str, Tensor] = {}

    def _add(self, step: dict[str, Any], run: Any, *arguments: Any, **named: Any) -> Value:
        def on(side: str) -> Any:
            own, own_named = fx.node.map_aggregate(
                (arguments, named), lambda a: getattr(a, side) if isinstance(a, Value) else a
            )
            with torch.no_grad():
                return run(*own, **own_named)

        value = Value(len(self.graph.inputs) + len(self._operations), on("single"), on("double"))
        stored = {key: stored_argument(own) for key, own in named.items()}
        self._operations.append(step | {"arguments": stored_argument(arguments), "named": stored})
        return value

    def call(self, function: str, *arguments: Any, **named: Any) -> Value:
        return self._add({"function": function}, FUNCTIONS[function], *arguments, **named)

    def _free_name(self, wanted: str) -> str:
        """The layer's own name, unless a module could not go by it."""
        name, taken = re.sub(r"[^\w.]+", "_", wanted, flags=re.ASCII), self._layers
        clash = any(f"{own}.".startswith(f"{name}.") or name.startswith(f"{own}.") for own in taken)
        reserved = any(not part or hasattr(Traced, part) for part in name.split("."))
        return f"layer_{len(self._operations)}" if clash or reserved else name

    def layer(self, name: str, layer: nn.Module, *arguments: Any, **weights: Any) -> Value:
        for key, weight in weights.items():
            if weight is not None:
                own = getattr(layer, key)
                own.data = torch.tensor(np.array(weight), dtype=own.dtype).reshape(own.shape)
        name = self._free_name(name)
        self._layers[name] = layer.eval()
        return self._add({"layer": name}, layer, *arguments)

    def constant(self, array: np.ndarray) -> Value:
        """Fine-tuning leaves it as it is."""
        name, kind = f"constant_{len(self._operations)}", array.dtype.kind
        tensor = torch.tensor(np.array(array), dtype=torch.float32 if kind == "f" else torch.int64)
        self._tensors[name] = tensor
        return self._add({"tensor": name}, lambda: tensor)

    def network(self) -> Traced:
        outputs = tuple(self.values[name] for name in self.graph.outputs)
        tensors = {
            name: {"shape": own.shape, "dtype": str(own.dtype).split(".")[1], "learned": False}
            for name, own in self._tensors.items()
        }
        description = {
            "inputs": len(self.graph.inputs),
            "layers": {name: layers.describe(layer) for name, layer in self._layers.items()},
            "tensors": tensors,
            "operations": self._operations,
            "output": stored_argument(outputs if len(outputs) > 1 else outputs[0]),
        }
        state = dict(self._tensors)
        for name, layer in self._layers.items():
            state |= layer.state_dict(prefix=f"{name}.")
        network = Traced(json.loads(json.dumps(description)))
        network.load_state_dict(state)
        return network.eval()


class Node:
    """One ONNX node, as an operator sees it."""

    def __init__(self, proto: onnx.NodeProto, build: Builder) -> None:
        self.proto, self.build, self.call = proto, build, build.call
        self.op, self._attributes = proto.op_type, attributes(proto)

    def get(self, name: str, default: Any = None) -> Any:
        value = self._attributes.get(name, default)
        return value.decode() if isinstance(value, bytes) else value

    def is_constant(self, index: int) -> bool:
        return self.proto.input[index] in self.build.graph.constants

    def array(self, index: int) -> Any:
        """None if the node leaves it out."""
        if index >= len(self.proto.input) or not self.proto.input[index]:
            return None
        if not self.is_constant(index):
            raise ValueError(f"its input {index} is computed, and not a constant")
        return self.build.graph.array(self.proto.input[index])

    def numbers(self, index: int, attribute: str = "") -> Any:
        """A list, which later opsets have as an input and earlier ones as an attribute."""
        array = self.array(index)
        return self.get(attribute) if array is None else array.ravel().tolist()

    def value(self, index: int) -> Value:
        if self.is_constant(index):
            return self.build.constant(self.array(index))
        return self.build.values[self.proto.input[index]]

    @property
    def x(self) -> Value:
        return self.value(0)

    def layer(self, layer: nn.Module, *arguments: Any, **weights: Any) -> Value:
        name = layer_name(self.proto) if weights else f"{self.op}_{len(self.build.values)}"
        return self.build.layer(name, layer, *arguments, **weights)
