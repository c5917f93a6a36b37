"""Placing every tensor in one scratch buffer, reusing the room of those no longer needed."""

from __future__ import annotations

import numpy as np

from leanbeat.deploy.native.layer import Program, Tensor
from leanbeat.deploy.native.layouts import round_up
from leanbeat.deploy.native.lower import Uncompilable
from leanbeat.deploy.native.sizes import LENGTHS, Size, largest

ALIGNMENT = 16  # floats: a cache line


def _room(tensor: Tensor, longest: int) -> int:
    room = round_up(largest(tensor.size, longest), ALIGNMENT)
    if isinstance(tensor.size, Size):
        spread = np.where(longest < LENGTHS, 2 * -(-LENGTHS // longest), 1)  # as lb_open does
        if (tensor.size.values > room * spread).any():
            raise Uncompilable("a tensor that grows faster than the beat's length")
    return room


def plan_scratch(program: Program) -> tuple[dict[str, int], int]:
    """The place of each tensor, and the room that they take together, in floats."""
    last_read = {name: i for i, layer in enumerate(program.layers) for name in layer.reads}
    last_read[program.output.name] = len(program.layers)
    places: dict[str, int] = {}
    live: dict[str, tuple[int, int]] = {}

    def place(tensor: Tensor) -> int:
        size, start = _room(tensor, program.longest), 0
        for taken_from, taken_to in sorted(live.values()):
            if start + size <= taken_from:
                break
            start = taken_to
        places[tensor.name], live[tensor.name] = start, (start, start + size)
        return start + size

    room = place(program.input)
    for index, layer in enumerate(program.layers):
        room = max(room, place(layer.output))
        live = {name: span for name, span in live.items() if last_read.get(name, -1) > index}
    return places, room
