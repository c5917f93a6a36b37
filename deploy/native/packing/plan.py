"""Placing every tensor in one scratch buffer, reusing the room of those no longer needed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from leanbeat.deploy.native.floats.layouts import round_up
from leanbeat.deploy.native.layer import IntLayer, Layer, Tensor, Typed
from leanbeat.deploy.native.lower import Uncompilable
from leanbeat.deploy.native.sizes import LENGTHS, Size, largest

_IN_PLACE = ("int_add", "int_affine", "int_table")


@dataclass(eq=False)
class _Buffer:
    """Layer n reads at time 2n and writes at 2n + 1."""

    size: int  # bytes
    first: int
    last: int
    start: int = 0


@dataclass(frozen=True)
class Plan:
    """In bytes."""

    tensors: dict[str, int]  # the input is missing if it can be read where the caller has it
    stages: dict[int, int]  # of integer layers, by their number
    size: int


def _room(tensor: Tensor, longest: int, alignment: int) -> int:
    size = tensor.size * (1 if tensor.int8 else 4)
    room = round_up(largest(size, longest), alignment)
    if isinstance(size, Size):
        spread = np.where(longest < LENGTHS, 2 * -(-LENGTHS // longest), 1)  # as lb_open does
        if (size.values > room * spread).any():
            raise Uncompilable("a tensor that grows faster than the beat's length")
    return room


def _reused(layer: Layer | IntLayer, ending: list[str]) -> str | None:
    """The input that the layer can write over, out of those that it is the last to read."""
    in_place = isinstance(layer, IntLayer) and layer.op in _IN_PLACE and layer.piece is None
    return ending[0] if in_place and ending else None


def _place(buffers: list[_Buffer]) -> None:
    """The largest first, each as low as it fits."""
    placed: list[_Buffer] = []
    for buffer in sorted(buffers, key=lambda own: -own.size):
        others = (own for own in placed if own.first <= buffer.last and buffer.first <= own.last)
        for other in sorted(others, key=lambda own: own.start):
            if buffer.start + buffer.size <= other.start:
                break
            buffer.start = max(buffer.start, other.start + other.size)
        placed.append(buffer)


def plan_scratch(program: Typed, alignment: int) -> Plan:
    given, layers = program.input, program.layers
    last_read = {name: i for i, layer in enumerate(layers) for name in layer.reads}
    last_read[program.output.name] = len(layers)
    tensors: dict[str, _Buffer] = {}
    stages: dict[int, _Buffer] = {}
    readers = {layer.op for layer in layers if given.name in layer.reads}
    if readers != {"quantise"} or given.name == program.output.name:
        tensors[given.name] = _Buffer(_room(given, program.longest, alignment), 0, 0)
    for index, layer in enumerate(layers):
        reading, writing = 2 * index, 2 * index + 1
        overlays = isinstance(layer, IntLayer) and layer.overlays
        for name in filter(tensors.__contains__, layer.reads):
            tensors[name].last = reading if overlays else writing
        if reused := _reused(layer, [name for name in layer.reads if last_read[name] == index]):
            tensors[layer.output.name] = tensors[reused]
        room = _room(layer.output, program.longest, alignment)
        tensors.setdefault(layer.output.name, _Buffer(room, writing, writing)).last = writing
        if isinstance(layer, IntLayer) and layer.stage_bytes:
            stages[index] = _Buffer(round_up(layer.stage_bytes, alignment), reading, writing)
    tensors[program.output.name].last = 2 * len(layers)

    buffers = list(dict.fromkeys([*tensors.values(), *stages.values()]))
    _place(buffers)
    return Plan(
        {name: buffer.start for name, buffer in tensors.items()},
        {index: buffer.start for index, buffer in stages.items()},
        max(buffer.start + buffer.size for buffer in buffers),
    )
