"""Placing every tensor in one scratch buffer, reusing the room of those no longer needed."""

from __future__ import annotations

from deploy.native.layer import Program, Tensor
from deploy.native.layouts import round_up

ALIGNMENT = 16  # floats: a cache line


def plan_scratch(program: Program) -> tuple[dict[str, int], int]:
    """The place of each tensor, and the room that they take together, in floats."""
    last_read = {name: i for i, layer in enumerate(program.layers) for name in layer.reads}
    last_read[program.output.name] = len(program.layers)
    places: dict[str, int] = {}
    live: dict[str, tuple[int, int]] = {}

    def place(tensor: Tensor) -> int:
        size, start = round_up(tensor.size, ALIGNMENT), 0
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
