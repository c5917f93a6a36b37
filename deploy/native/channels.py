"""The channels between convolutions: removing those without weights, and sorting the others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from leanbeat.deploy.native.floats.layouts import round_up
from leanbeat.deploy.native.integer.blocks import gains_by_sorting
from leanbeat.deploy.native.layer import Layer, Program, Tensor
from leanbeat.deploy.native.sizes import values

_BY_CHANNEL = ("map", "max_pool", "mean_pool", "mean", "largest")


def _mixes(layer: Layer) -> bool:
    return layer.weights is not None and not layer.depthwise


def _meets_padding(layer: Layer) -> bool:
    window = layer.window
    last = (layer.output.length - 1) * window.stride + (window.taps - 1) * window.dilation
    return window.padding > 0 or values(layer.input.length - last).min() < 1


def _finished(layer: Layer, constants: np.ndarray) -> np.ndarray:
    """The layer's output in the channels where its op gives a constant. The others are NaN."""
    if layer.function != "same":
        return np.full_like(constants, np.nan)
    if layer.op == "mean_pool" and _meets_padding(layer):
        constants = np.where(constants == 0, 0.0, np.nan)
    if layer.affine is not None:
        constants = constants * layer.affine[0] + layer.affine[1]
    constants = np.clip(constants, *layer.bounds)
    return np.rint(constants / layer.grid.scale) * layer.grid.scale if layer.grid else constants


def _users(first: Layer, program: Program) -> tuple[list[Layer], list[Layer]] | None:
    """The layers from `first` on that keep its channels apart, and the convolutions that then read
    them, flattened or not. None if anything else does."""
    chain = [first]
    while not chain[-1].residual and (out := chain[-1].output).name != program.output.name:
        readers = [layer for layer in program.layers if out.name in layer.reads]
        if any(layer.residual and layer.residual.name == out.name for layer in readers):
            return None
        if all(map(_mixes, readers)):
            fitting = (
                own.input.channels == out.channels or own.input.length == 1 for own in readers
            )
            return (chain, readers) if all(fitting) else None
        if len(readers) > 1 or readers[0].op not in _BY_CHANNEL or readers[0].input != out:
            return None
        chain += readers
    return None


def _by_channel(reader: Layer, channels: int) -> np.ndarray:
    """Its weights as (rows, channels, those of one channel)."""
    assert reader.weights is not None
    return reader.weights.reshape(len(reader.weights), channels, -1)


def _select(chain: list[Layer], readers: list[Layer], chosen: np.ndarray) -> None:
    """Changes the layers to have the channels of these numbers, in this order."""
    first, channels = chain[0], chain[0].output.channels

    def with_share(tensor: Tensor) -> Tensor:
        return replace(tensor, channels=tensor.channels // channels * len(chosen))

    assert first.weights is not None
    first.weights = first.weights[chosen]
    for layer in chain:
        layer.input = layer.input if layer is first else with_share(layer.input)
        layer.output = with_share(layer.output)
        layer.affine = None if layer.affine is None else layer.affine[:, chosen]
    for layer in readers:
        weights, layer.input = _by_channel(layer, channels), with_share(layer.input)
        layer.weights = weights[:, chosen].reshape(len(weights), layer.input.channels, -1)


def _narrow(chain: list[Layer], readers: list[Layer]) -> bool:
    """Changes the layers, and returns whether it did."""
    first, channels = chain[0], chain[0].output.channels
    assert first.weights is not None
    constants = np.where(first.weights.any(axis=(1, 2)), np.nan, 0.0)
    for layer in chain:
        constants = _finished(layer, constants)
    if any(map(_meets_padding, readers)):  # where a constant adds less at the edges
        constants[constants != 0] = np.nan
    kept = np.isnan(constants)
    kept &= np.any([_by_channel(own, channels).any(axis=(0, 2)) for own in readers], axis=0)
    # Kernels take channels four at a time, so a count that suits them is left as one.
    count = round_up(max(1, int(kept.sum())), 1 if channels % 4 else 4)
    kept[np.flatnonzero(~kept)[: count - kept.sum()]] = True
    if kept.all():
        return False

    for layer in readers:
        assert layer.affine is not None
        weights, (scale, shift) = _by_channel(layer, channels), layer.affine
        lost = weights[:, ~kept].sum(axis=2) @ np.nan_to_num(constants[~kept])
        layer.affine = np.array([scale, shift + scale * lost])
    _select(chain, readers, np.flatnonzero(kept))
    return True


def tidy_channels(program: Program) -> Program:
    program = replace(program, layers=[replace(layer) for layer in program.layers])
    found = (_users(layer, program) for layer in program.layers if _mixes(layer))
    groups = [users for users in found if users]
    while sum(_narrow(*users) for users in groups):
        pass  # a channel that goes can leave others without weights
    for chain, readers in groups:
        if (weights := chain[0].weights) is not None and gains_by_sorting(weights):
            counts = np.count_nonzero(weights, axis=(1, 2))
            _select(chain, readers, np.argsort(-counts, kind="stable"))
    return program
