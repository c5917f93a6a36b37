"""Where the fit loop runs, and in which precision and memory layout it is quickest there."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from leanbeat.base.errors import InputError
from leanbeat.train import spectral

# On a CPU, smaller networks lose as much to casting as bfloat16 gains them.
_CPU_BFLOAT16_PARAMETERS = 4_000_000
_LANES = 16


def choose_device(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError("PyTorch sees no CUDA device: use --device cpu, or install a CUDA build")
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda" and "LOCAL_RANK" in os.environ:  # under torchrun, a GPU each
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    return torch.device(name)


def choose_dtype(precision: str, device: torch.device, network: nn.Module) -> torch.dtype:
    """`precision` is "fp32", "mixed", or "auto" for mixed where that is faster."""
    if precision == "fp32":
        return torch.float32
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if native else torch.float16
    large = sum(p.numel() for p in network.parameters()) >= _CPU_BFLOAT16_PARAMETERS
    in_hardware = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.bfloat16 if precision == "mixed" or (large and in_hardware) else torch.float32


@contextlib.contextmanager
def cpu_threads(threads: int | None) -> Iterator[None]:
    """PyTorch's setting is the whole process's, so it is put back. None leaves it as it is."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _as_image(x: Tensor) -> Tensor:
    return x.unsqueeze(2).contiguous(memory_format=torch.channels_last)


def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None, *geometry: Any) -> Tensor:
    (stride,), (padding,), (dilation,), groups = geometry
    plain = bias is None and dilation == groups == 1 and not torch.is_autocast_enabled("cpu")
    if plain and x.shape[2] == weight.shape[2] == 1 and padding == 0:
        return functional.linear(x.flatten(1), weight.flatten(1)).unsqueeze(2)
    if plain and spectral.worthwhile(x, weight, stride, padding):
        return spectral.convolve(x, weight, stride, padding)
    if weight.shape[2] == 1 and padding == 0 and weight.shape[1] % _LANES:
        # In this layout, oneDNN's strided one-tap kernel writes past its buffer on so few channels.
        x, stride = x[:, :, ::stride], 1
    geometry = (1, stride), (0, padding), (1, dilation), groups
    return torch.conv2d(_as_image(x), weight.unsqueeze(2), bias, *geometry).squeeze(2)


def _normalise(x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    by_time = x.permute(2, 0, 1)
    if not by_time.is_contiguous():
        return functional.batch_norm(_as_image(x), *args, **kwargs).squeeze(2)
    rows = functional.batch_norm(by_time.flatten(0, 1), *args, **kwargs)
    return rows.view_as(by_time).permute(1, 2, 0)


def _pool(
    x: Tensor, kernel: int, stride: int, padding: int, dilation: int, **kwargs: Any
) -> Tensor:
    geometry = (1, kernel), (1, stride), (0, padding), (1, dilation)
    return functional.max_pool2d(_as_image(x), *geometry, **kwargs).squeeze(2)


def _spelled_out(args: tuple[Any, ...]) -> bool:
    """Whether a convolution's arguments are as `nn.Conv1d` gives them, with numeric padding."""
    return len(args) == 7 and args[0].dim() == 3 and all(type(a) is tuple for a in args[3:6])


class _QuickLayers(TorchFunctionMode):
    """Runs 1-D layers as 2-D ones of height 1: only those have PyTorch's fast CPU layout."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if func is torch.conv1d and _spelled_out(args):
            func = _convolve
        elif func is functional.batch_norm and args[0].dim() == 3:
            func = _normalise
        elif func is functional.max_pool1d and [type(arg) for arg in args[1:]] == [int] * 4:
            func = _pool
        elif func is functional.dropout and kwargs and kwargs["training"]:
            args = (args[0].contiguous(), *args[1:])  # its draws follow the layout
        elif func in (Tensor.view, Tensor.view_as):
            with contextlib.suppress(RuntimeError):
                return func(*args, **kwargs or {})
            args = (args[0].contiguous(), *args[1:])  # the network expects the usual layout
        return func(*args, **kwargs or {})


@contextlib.contextmanager
def fast_forward(device: torch.device, dtype: torch.dtype) -> Iterator[None]:
    """The context for a forward pass."""
    with contextlib.ExitStack() as stack:
        if dtype != torch.float32:
            stack.enter_context(torch.autocast(device.type, dtype))
        if device.type == "cpu":
            stack.enter_context(_QuickLayers())
        yield
