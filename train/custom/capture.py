"""Turning any `nn.Module` into a checkpoint: as a `Traced` graph wherever one can hold it."""

from __future__ import annotations

import copy
import json
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from unittest import mock

import torch
from torch import Tensor, fx, nn
from torch.nn.utils import parametrize, prune

from leanbeat.base.errors import InputError
from leanbeat.train import layers
from leanbeat.train.custom.traced import DTYPES, FUNCTIONS, Traced

_NAMES: dict[Any, str] = {function: name for name, function in FUNCTIONS.items()}
_NAMES[getattr] = "field"


def plain_copy(module: nn.Module) -> nn.Module:
    """In float32 on the CPU, with weight normalisation and PyTorch's masks folded into weights."""
    module = getattr(module, "_orig_mod", module)  # of torch.compile
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        module = module.module
    held = (value for layer in module.modules() for value in vars(layer).values())
    # Weights that a hook computes cannot be copied as they are.
    computed = {id(t): t.detach() for t in held if isinstance(t, Tensor) and not t.is_leaf}
    module = copy.deepcopy(module, computed).cpu().float().eval()
    for layer in list(module.modules()):
        if parametrize.is_parametrized(layer):
            kind = type(layer)  # shared with the original, and changed by what follows
            layer.__class__ = type(kind.__name__, kind.__bases__, dict(vars(kind)))
            for name in list(layer.get_submodule("parametrizations")._modules):
                parametrize.remove_parametrizations(layer, name)
        for remove in (nn.utils.remove_weight_norm, nn.utils.remove_spectral_norm, prune.remove):
            with suppress(ValueError):
                remove(layer, "weight")
        layer._load_state_dict_pre_hooks.clear()
    return module.requires_grad_()


def probe(network: Callable[[Tensor], Tensor], shape: tuple[int, ...], batch: int = 3) -> Tensor:
    """Its output for some fixed noise."""
    with torch.no_grad():
        return network(torch.randn(batch, *shape, generator=torch.Generator().manual_seed(0)))


def checked_output(network: nn.Module, shape: tuple[int, int], name: str, fix: str) -> Tensor:
    """Its output for some noise, which must be a row of scores for each window."""
    try:
        output = probe(network, shape)
    except Exception as error:  # the user's code may raise anything
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{name} does not take windows of shape (batch, {shape[0]}, {shape[1]}) "
            f"({type(error).__name__}: {reason}): {fix}"
        ) from error
    if not isinstance(output, Tensor) or output.dim() != 2 or len(output) != 3:
        given = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise InputError(
            f"{name} gives {given} for 3 windows: make it return one tensor, (batch, classes)"
        )
    if not all(tensor.isfinite().all() for tensor in (output, *network.state_dict().values())):
        raise InputError(f"{name} has NaN or infinity in its weights or outputs: train it again")
    return output


class _Tracer(fx.Tracer):
    """Follows a branch that depends only on shapes, such as an assertion about the input's."""

    def __init__(self, example: Tensor) -> None:
        super().__init__()
        self._example, self._running = example, False

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return layers.is_plain(m)

    def call_module(self, m: nn.Module, forward: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if self._running:
            return forward(*args, **kwargs)
        return super().call_module(m, forward, args, kwargs)

    def getattr(self, attr: str, attr_val: Any, parameter_proxy_cache: dict[str, Any]) -> Any:
        return attr_val if self._running else super().getattr(attr, attr_val, parameter_proxy_cache)

    def to_bool(self, obj: fx.Proxy) -> bool:
        node, self._running = obj.node, True
        try:
            so_far = fx.Interpreter(self.root, garbage_collect_values=False, graph=self.graph)
            so_far.run(self._example)
        finally:
            self._running = False
        if isinstance(so_far.env[node], Tensor):
            raise ValueError("a branch that depends on the signal")
        return bool(so_far.env[node])


@contextmanager
def _sizes_as_tuples() -> Iterator[None]:
    """`torch.zeros(2, batch, 8)` cannot be traced, and `torch.zeros((2, batch, 8))` can."""

    def packing(make: Callable[..., Any]) -> Callable[..., Any]:
        def packed(*sizes: Any, **named: Any) -> Any:
            whole = sizes[0] if len(sizes) == 1 and isinstance(sizes[0], tuple | list) else sizes
            traced = next((size for size in whole if isinstance(size, fx.Proxy)), None)
            if traced is None:
                return make(*sizes, **named)
            return traced.tracer.create_proxy("call_function", make, (tuple(whole),), named)

        return packed

    with ExitStack() as stack:
        for name in ("zeros", "ones"):
            stack.enter_context(mock.patch.object(torch, name, packing(getattr(torch, name))))
        yield


def _stored(value: Any, places: dict[fx.Node, int]) -> Any:
    if isinstance(value, fx.Node):
        return {"result": places[value]}
    if isinstance(value, tuple | list):
        members = [_stored(member, places) for member in value]
        return members if isinstance(value, tuple) else {"list": members}
    if isinstance(value, slice):
        return {"slice": _stored((value.start, value.stop, value.step), places)}
    if isinstance(value, torch.dtype):
        return {"dtype": str(value).removeprefix("torch.")}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if value is ...:
        return {"ellipsis": ""}
    raise ValueError(f"an argument of type {type(value).__name__}")


def _describe(module: nn.Module, graph: fx.Graph) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description of a `Traced`, and its state."""
    found: dict[str, Any] = {"layers": {}, "tensors": {}, "operations": []}
    places: dict[fx.Node, int] = {}
    state: dict[str, Tensor] = {}
    for node in graph.nodes:
        target = node.target
        if node.op == "placeholder":
            places[node] = 0
            continue
        step = {"arguments": _stored(node.args, places)}
        if node.kwargs:
            step["named"] = {key: _stored(value, places) for key, value in node.kwargs.items()}
        if node.op == "output":
            found["output"] = step["arguments"][0]
            break
        if node.op == "call_module":
            layer = module.get_submodule(target)
            step["layer"], found["layers"][target] = target, layers.describe(layer)
            state |= layer.state_dict(prefix=f"{target}.")
        elif node.op == "get_attr":
            home, _, name = target.rpartition(".")
            step["tensor"], state[target] = target, getattr(module.get_submodule(home), name)
            found["tensors"][target] = {
                "shape": state[target].shape,
                "dtype": {dtype: name for name, dtype in DTYPES.items()}[state[target].dtype],
                "learned": isinstance(state[target], nn.Parameter),
            }
        else:
            step["function"] = _NAMES.get(target, f"tensor.{target}")
            if step["function"] not in FUNCTIONS:
                raise ValueError(f"the operation {getattr(target, '__name__', target)}")
        found["operations"].append(step)
        places[node] = len(found["operations"])
    return json.loads(json.dumps(found)), state


def trace(module: nn.Module, shape: tuple[int, int]) -> Traced | str:
    """A network with the same outputs and layer names, or else what stands in the way."""
    root = nn.Sequential(module) if layers.is_plain(module) else copy.deepcopy(module)
    kind = type(root)
    try:
        # Any other arguments of its `forward` keep their defaults.
        root.__class__ = type(kind.__name__, (kind,), {"forward": lambda s, x: kind.forward(s, x)})
        with warnings.catch_warnings(), _sizes_as_tuples():
            warnings.simplefilter("ignore")
            graph = _Tracer(torch.zeros(2, *shape)).trace(root)
        description, state = _describe(root, graph)
        traced = Traced(description).eval()
        traced.load_state_dict(state)
        for batch in (1, 3):
            found, wanted = (probe(network, shape, batch) for network in (traced, module))
            if not torch.allclose(found, wanted, atol=1e-6):
                return "its traced copy gives other outputs"
    except Exception as error:  # tracing runs the user's code, on stand-ins for tensors
        return str(error).partition("\n")[0][:120] or type(error).__name__
    return traced
