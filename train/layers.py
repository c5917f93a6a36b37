"""PyTorch's own layers as plain data, so that a file can hold them without holding code."""

from __future__ import annotations

import inspect
from typing import Any

from torch import nn

_KINDS = """
    Conv1d Conv2d ConvTranspose1d ConvTranspose2d Linear RNN GRU LSTM MultiheadAttention
    BatchNorm1d BatchNorm2d GroupNorm InstanceNorm1d LayerNorm RMSNorm
    MaxPool1d MaxPool2d AvgPool1d AvgPool2d AdaptiveAvgPool1d AdaptiveAvgPool2d AdaptiveMaxPool1d
    ConstantPad1d ZeroPad1d ReflectionPad1d ReplicationPad1d Upsample Flatten Unflatten Identity
    Dropout Dropout1d Dropout2d AlphaDropout
    ReLU ReLU6 LeakyReLU PReLU ELU SELU CELU GELU SiLU Mish GLU Hardswish Hardsigmoid Hardtanh
    Sigmoid Tanh Softplus Softsign Softmax LogSoftmax
"""
KINDS: dict[str, type[nn.Module]] = {name: getattr(nn, name) for name in _KINDS.split()}
_RECURRENT = ("input_size", "hidden_size", "num_layers", "bias", "batch_first", "dropout")


def is_plain(layer: nn.Module) -> bool:
    """Whether it is one of `KINDS`, with nothing of its user's added."""
    hooked = layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer)
    return KINDS.get(type(layer).__name__) is type(layer) and not hooked


def _argument_names(kind: type[nn.Module]) -> list[str]:
    if issubclass(kind, nn.RNNBase):  # whose signatures say only *args
        own = {nn.LSTM: ["proj_size"], nn.RNN: ["nonlinearity"]}.get(kind, [])
        return [*_RECURRENT, "bidirectional", *own]
    names = inspect.signature(kind.__init__).parameters
    return [name for name in names if name not in ("self", "device", "dtype", "args", "kwargs")]


def describe(layer: nn.Module) -> dict[str, Any]:
    """Its kind, and the arguments that would make it as it now is."""
    arguments = {}
    for name in _argument_names(type(layer)):
        if isinstance(layer, nn.MultiheadAttention) and name in ("bias", "add_bias_kv"):
            arguments[name] = (layer.in_proj_bias if name == "bias" else layer.bias_k) is not None
        elif name == "bias" and not isinstance(layer, nn.RNNBase):
            arguments[name] = layer.bias is not None
            if not (getattr(layer, "affine", True) and getattr(layer, "elementwise_affine", True)):
                del arguments[name]
        elif hasattr(layer, name):
            arguments[name] = getattr(layer, name)
    return {"kind": type(layer).__name__, **arguments}


def make(description: dict[str, Any]) -> nn.Module:
    """With fresh weights. The kind selects from a list, and is never imported as given."""
    kind = KINDS[description["kind"]]
    given = {name: description[name] for name in _argument_names(kind) if name in description}
    if issubclass(kind, nn.RNNBase) and given.get("num_layers", 1) > 64:
        raise ValueError("too many recurrent layers")
    return kind(**{n: tuple(v) if isinstance(v, list) else v for n, v in given.items()})


def sized_layers(network: nn.Module) -> dict[str, dict[str, Any]]:
    """The description of each plain layer that holds tensors."""
    plain = ((name, layer) for name, layer in network.named_modules() if is_plain(layer))
    return {name: describe(layer) for name, layer in plain if layer.state_dict()}


def replace_layers(network: nn.Module, layers: dict[str, nn.Module]) -> None:
    """In place, under every name that each old layer goes by."""
    new = {network.get_submodule(name): layer for name, layer in layers.items()}
    for name, old in list(network.named_modules(remove_duplicate=False)):
        if old in new:
            network.set_submodule(name, new[old])
