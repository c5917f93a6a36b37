"""Grad-CAM (Selvaraju et al., 2017): where in a window each layer finds evidence for a class."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_LEAST_PLACES = 16  # along a window, to tell its waves apart


@contextmanager
def _hooked(layers: Sequence[nn.Module], hook: Callable[..., None]) -> Iterator[None]:
    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(hook))
        yield


def grad_cam(
    network: nn.Module, layers: Sequence[nn.Module], window: np.ndarray, label: int
) -> np.ndarray:
    """(layers, samples) for one (leads, samples) window. Each row peaks at 1, or is all zero."""
    outputs: dict[nn.Module, Tensor] = {}

    def keep(layer: nn.Module, inputs: object, output: Tensor) -> None:
        outputs[layer] = output

    with _hooked(layers, keep):
        logit = network.eval()(torch.from_numpy(window)[None].requires_grad_())[0, label]
    activations = [outputs[layer] for layer in layers]
    rows = []
    for values, gradient in zip(activations, torch.autograd.grad(logit, activations), strict=True):
        evidence = (gradient.mean(dim=2, keepdim=True) * values).sum(dim=1, keepdim=True).relu()
        row = functional.interpolate(evidence.detach(), window.shape[1], mode="linear").flatten()
        rows.append(row / row.max().clamp(min=torch.finfo(row.dtype).tiny))
    return torch.stack(rows).numpy()


def _over_time(module: nn.Module, output: object, least: int) -> bool:
    if not isinstance(output, Tensor) or output.dim() != 3 or len(output) != 1:
        return False
    return output.shape[2] >= least and any(isinstance(m, nn.Conv1d) for m in module.modules())


def telling_layer(network: nn.Module, window: np.ndarray, leads: int) -> str | None:
    """The name of the last convolution, or block of them, that still says where in the leads.

    Rows after the first `leads` are context, and a layer that sees only those is passed over.
    """
    names = {module: name for name, module in network.named_modules() if name}
    least, outputs = min(_LEAST_PLACES, window.shape[1] // 4), dict[str, Tensor]()

    def keep(module: nn.Module, inputs: object, output: Tensor) -> None:
        outputs.pop(names[module], None)
        if _over_time(module, output, least):
            outputs[names[module]] = output

    given = torch.tensor(window)[None].requires_grad_()
    with _hooked(list(names), keep):
        network.eval()(given)
    for name, output in reversed(outputs.items()):
        if output.requires_grad:
            energy = output.square().sum()
            [gradient] = torch.autograd.grad(energy, given, retain_graph=True, allow_unused=True)
            if gradient is not None and gradient[0, :leads].any():
                return name
    return None
