"""Turning any `nn.Module` into a checkpoint: as a `Traced` graph wherever one can hold it."""

from __future__ import annotations

import copy
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from unittest import mock

import torch
from torch import Tensor, fx, nn
from torch.nn.utils import parametrize, prune

from leanbeat.ecg.outputs import Shape
from leanbeat.ecg.windows.inputs import joined_shape
from leanbeat.train import layers
from leanbeat.train.custom.adapt import adapted, members
from leanbeat.train.custom.traced import DTYPES, FUNCTIONS, Result, Traced, stored_argument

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
        for name in [name for name in layer._buffers if name.endswith("_mask")]:
            with suppress(ValueError):
                prune.remove(layer, name.removesuffix("_mask"))
        for remove in (nn.utils.remove_weight_norm, nn.utils.remove_spectral_norm):
            with suppress(ValueError):
                remove(layer, "weight")
        layer._load_state_dict_pre_hooks.clear()
    return module.requires_grad_()


def _noise(shape: Shape, batch: int) -> Tensor:
    return torch.randn(batch, *shape, generator=torch.Generator().manual_seed(0))


def probe(network: Callable[[Tensor], Tensor], shape: tuple[int, ...], batch: int = 3) -> Tensor:
    """Its output for some fixed noise."""
    with torch.no_grad():
        return network(_noise(shape, batch))


class _Proxy(fx.Proxy):
    def __len__(self) -> int:
        """Of a shape, as PyTorch's own transformer asks."""
        assert isinstance(self.tracer, _Tracer)
        return len(self.tracer.shape_fact(self.node, "the length of a tensor"))


class _Tracer(fx.Tracer):
    """Follows a branch that depends only on shapes, such as an assertion about the input's."""

    def __init__(self, example: Sequence[Tensor]) -> None:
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

    def proxy(self, node: fx.Node) -> fx.Proxy:
        return _Proxy(node, self)

    def value_of(self, node: fx.Node) -> Any:
        """For the example."""
        self._running = True
        try:
            so_far = fx.Interpreter(self.root, garbage_collect_values=False, graph=self.graph)
            so_far.run(*self._example)
        finally:
            self._running = False
        return so_far.env[node]

    def shape_fact(self, node: fx.Node, otherwise: str) -> Any:
        if isinstance(value := self.value_of(node), Tensor):
            raise ValueError(otherwise)
        return value

    def to_bool(self, obj: fx.Proxy) -> bool:
        return bool(self.shape_fact(obj.node, "a branch that depends on the signal"))

    def create_node(
        self,
        kind: str,
        target: Any,
        args: Any,
        kwargs: Any,
        name: str | None = None,
        type_expr: Any = None,
    ) -> fx.Node:
        """A bare `squeeze()` gets its axes named, or it would take a batch of one for another."""
        if target in ("squeeze", torch.squeeze) and len(args) == 1 and not kwargs:
            node, shape = args[0], self.value_of(args[0]).shape
            for axis in reversed(range(len(shape))):
                if shape[axis] == 1:
                    node = super().create_node("call_method", "squeeze", (node, axis), {})
            return node
        return super().create_node(kind, target, args, kwargs, name, type_expr)


@contextmanager
def _without_fused_attention() -> Iterator[None]:
    before = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(before)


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
    def result(node: fx.Node) -> Any:
        return Result(places[node])

    return stored_argument(fx.node.map_arg(value, result))


def _describe(module: nn.Module, graph: fx.Graph) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description of a `Traced`, and its state."""
    found: dict[str, Any] = {"inputs": 0, "layers": {}, "tensors": {}, "operations": []}
    places: dict[fx.Node, int] = {}
    state: dict[str, Tensor] = {}
    for node in graph.nodes:
        target = node.target
        if node.op == "placeholder":
            places[node] = len(places)
            found["inputs"] += 1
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
        places[node] = len(places)
    return json.loads(json.dumps(found)), state


def _graph_of(root: nn.Module, shapes: Sequence[Shape]) -> fx.Graph:
    kind, tracer = type(root), _Tracer([torch.zeros(2, *shape) for shape in shapes])

    def forward(self: nn.Module, first: fx.Proxy) -> Any:
        """Any other arguments of the user's `forward` keep their defaults."""
        others = (
            tracer.create_proxy("placeholder", f"x{n}", (), {}) for n in range(1, len(shapes))
        )
        outputs = members(kind.forward(self, first, *others))
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    root.__class__ = type(kind.__name__, (kind,), {"forward": forward})
    with warnings.catch_warnings(), _sizes_as_tuples():
        warnings.simplefilter("ignore")
        return tracer.trace(root)


def trace(module: nn.Module, *shapes: Shape) -> Traced | str:
    """A network with the same outputs and layer names, or else what stands in the way.

    `shapes` are those of its inputs, for one window.
    """
    root = nn.Sequential(module) if layers.is_plain(module) else copy.deepcopy(module)
    try:
        with _without_fused_attention():
            description, state = _describe(root, _graph_of(root, shapes))
            traced = Traced(description).eval()
            traced.load_state_dict(state)
            ours, theirs = (adapted(network, shapes) for network in (traced, module))
            wanted = probe(theirs, joined_shape(shapes))
            noise = _noise(joined_shape(shapes), len(wanted))
            with torch.no_grad():
                whole, alone = ours(noise), ours(noise[:1])
    except Exception as error:  # tracing runs the user's code, on stand-ins for tensors
        return str(error).partition("\n")[0][:120] or type(error).__name__
    close = alone.shape == wanted[:1].shape and torch.allclose(alone, wanted[:1], 1e-3, 1e-4)
    if not close or not torch.allclose(whole, wanted, atol=1e-6):
        return "its traced copy gives other outputs"
    return traced
