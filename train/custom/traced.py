"""A user's network as a list of known operations, which runs without the user's code.

The list comes from a file, so it is interpreted, and never turned into source: each name in it
selects from a table here or in `train.layers`.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from leanbeat.train import layers

_SHARED = """
    abs add amax amin chunk clamp clip cos cumsum div exp flatten flip log log1p log_softmax matmul
    max mean min mul narrow neg permute pow relu reshape roll rsqrt sigmoid sin softmax split sqrt
    square squeeze std sub sum swapaxes tanh transpose unbind unflatten unsqueeze var bmm clone
    erf reciprocal repeat_interleave
"""
_TORCH = "cat concat stack einsum where maximum minimum conv1d zeros ones zeros_like ones_like"
_FUNCTIONAL = """
    relu relu6 leaky_relu elu selu gelu silu mish glu hardswish hardsigmoid hardtanh softplus
    sigmoid tanh softmax log_softmax normalize pad interpolate linear dropout dropout1d dropout2d
    avg_pool1d max_pool1d adaptive_avg_pool1d adaptive_max_pool1d layer_norm group_norm
    avg_pool2d max_pool2d adaptive_avg_pool2d conv2d scaled_dot_product_attention
"""
_METHODS = """
    contiguous detach dim expand expand_as float masked_fill new_ones new_zeros repeat size to
    type_as unfold view view_as
"""
_OPERATORS = "add sub mul truediv floordiv mod pow neg matmul getitem eq ne lt le gt ge"
_FIELDS = ("shape", "ndim", "dtype", "device", "T", "mT", "values", "indices", "is_nested")


def _field(value: Any, name: str) -> Any:
    if name not in _FIELDS:
        raise ValueError(f"the attribute {name!r}")
    return getattr(value, name)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    f"{prefix}.{name}": getattr(home, name)
    for prefix, home, names in (
        ("torch", torch, _SHARED + _TORCH),
        ("functional", functional, _FUNCTIONAL),
        ("tensor", Tensor, _SHARED + _METHODS),
        ("operator", operator, _OPERATORS),
    )
    for name in names.split()
} | {"field": _field}
DTYPES = {"float32": torch.float32, "int64": torch.int64, "bool": torch.bool}


@dataclass(frozen=True)
class Result:
    """An input, or what an earlier operation gave."""

    place: int


def stored_argument(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, Result):
        return {"result": value.place}
    if isinstance(value, tuple | list):
        members = list(map(stored_argument, value))
        return members if isinstance(value, tuple) else {"list": members}
    if isinstance(value, slice):
        return {"slice": stored_argument((value.start, value.stop, value.step))}
    if isinstance(value, torch.dtype):
        return {"dtype": str(value).removeprefix("torch.")}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if value is ...:
        return {"ellipsis": ""}
    raise ValueError(f"an argument of type {type(value).__name__}")


def _value(stored: Any, results: list[Any]) -> Any:
    """An argument: as JSON has it, or an object whose one key says what it stands for."""
    if isinstance(stored, list):
        return tuple(_value(member, results) for member in stored)
    if not isinstance(stored, dict):
        return stored
    [(kind, content)] = stored.items()
    if kind == "result":
        return results[content]
    if kind == "slice":
        return slice(*_value(content, results))
    if kind == "list":
        return list(_value(content, results))
    if kind == "float":  # infinities, which JSON lacks
        return float(content)
    return ... if kind == "ellipsis" else DTYPES[content]


class _Branch(nn.Module):
    """Holds layers under the user's names. Calls go through it, so that exports have them too."""

    def forward(self, path: list[str], arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
        return _call(self, path, arguments, named)


def _call(
    parent: nn.Module, path: list[str], arguments: tuple[Any, ...], named: dict[str, Any]
) -> Any:
    child = parent._modules[path[0]]
    assert child is not None
    return child(path[1:], arguments, named) if path[1:] else child(*arguments, **named)


class Traced(nn.Module):
    """The first results are its inputs, and each operation adds one: see docs/formats.md."""

    def __init__(self, description: dict[str, Any]) -> None:
        super().__init__()
        self._operations, self._output = description["operations"], description["output"]
        self._tensors, self._inputs = description["tensors"], description.get("inputs", 1)
        for name, layer in description["layers"].items():
            self._parent(name).add_module(name.rpartition(".")[2], layers.make(layer))
        for name, stored in self._tensors.items():
            tensor = torch.zeros(stored["shape"], dtype=DTYPES[stored["dtype"]])
            if stored["learned"]:
                self._parent(name).register_parameter(name.rpartition(".")[2], nn.Parameter(tensor))
            else:
                self._parent(name).register_buffer(name.rpartition(".")[2], tensor)

    def _parent(self, name: str) -> nn.Module:
        parent: nn.Module = self
        for part in name.split(".")[:-1]:
            if part not in parent._modules:
                parent.add_module(part, _Branch())
            parent = parent.get_submodule(part)
        return parent

    def description(self) -> dict[str, Any]:
        """With its layers as wide as they now are."""
        called = {step["layer"] for step in self._operations if "layer" in step}
        own = {n: layers.describe(layer) for n, layer in self.named_modules() if n in called}
        rest = {"tensors": self._tensors, "operations": self._operations, "output": self._output}
        return {"inputs": self._inputs, "layers": own, **rest}

    def _tensor(self, name: str) -> Tensor:
        return (self.get_parameter if self._tensors[name]["learned"] else self.get_buffer)(name)

    def forward(self, *inputs: Tensor) -> Any:
        if len(inputs) != self._inputs:
            raise ValueError(f"it takes {self._inputs} inputs")
        results: list[Any] = list(inputs)
        for step in self._operations:
            arguments = _value(step.get("arguments", []), results)
            named = {key: _value(value, results) for key, value in step.get("named", {}).items()}
            if "training" in named:  # of dropout, which was traced while it was off
                named["training"] = self.training
            if "layer" in step:
                results.append(_call(self, step["layer"].split("."), arguments, named))
            elif "tensor" in step:
                results.append(self._tensor(step["tensor"]))
            else:
                results.append(FUNCTIONS[step["function"]](*arguments, **named))
        return _value(self._output, results)
