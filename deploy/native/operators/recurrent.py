"""LSTM and GRU: a convolution over all the steps' inputs, and then the layer of recurrent.h."""

from __future__ import annotations

import numpy as np

from leanbeat.deploy.native.builder import Value, constant
from leanbeat.deploy.native.floats.layouts import BLOCK
from leanbeat.deploy.native.layer import Operand, Window
from leanbeat.deploy.native.node import Lowering, Node
from leanbeat.deploy.native.operators.weighted import convolve, weights_of
from leanbeat.deploy.native.sizes import Unsupported, usual

_ACTIVATIONS = {"LSTM": [b"Sigmoid", b"Tanh", b"Tanh"], "GRU": [b"Sigmoid", b"Tanh"]}
_LENGTHS, _FIRST_STATES, _PEEPHOLES = 4, (5, 6), 7  # inputs


def _check(node: Node, directions: int) -> None:
    options, plain = node.attributes, _ACTIVATIONS[node.op] * directions
    if options.get("activations", plain) != plain or "clip" in options:
        raise Unsupported("with its own activations or clipping")
    if options.get("input_forget") or node.constant(_PEEPHOLES, 0).any():
        raise Unsupported("with peepholes or coupled gates")
    steps = node.view().shape[options.get("layout", 0)]
    if node.has(_LENGTHS) and (node.constant(_LENGTHS) != int(steps)).any():
        raise Unsupported("over sequences of their own lengths")


def _first_state(node: Node, index: int, direction: int, units: int) -> Operand:
    if not node.has(index):
        return constant(0).strided(0, (0,))
    state = node.value(index)
    if not isinstance(state.source, str):  # it may have a row for each beat of a fixed batch
        rows = np.moveaxis(state.source, 1 - node.attributes.get("layout", 0), 0)
        if (rows != rows[0]).any():
            raise Unsupported("that mixes the beats of a batch")
        state = constant(rows[0])
    return state.strided(direction * units, (1,))


def _in_blocks(array: np.ndarray, gates: int) -> np.ndarray:
    """(gates * units, ...) -> (blocks, BLOCK, gates, ...)"""
    by_unit = array.reshape(gates, len(array) // gates, -1).swapaxes(0, 1)
    padded = np.pad(by_unit, ((0, -len(by_unit) % BLOCK), (0, 0), (0, 0)))
    return padded.reshape(-1, BLOCK, *padded.shape[1:])


def _one_way(node: Node, columns: Value, direction: int, backwards: bool) -> tuple[Value, ...]:
    """columns (1, features, steps) -> all hidden states, the last one, and the last cell state."""
    build, steps = node.build, columns.shape[2]
    (inner, scale), (recurrent, own_scale) = (weights_of(node, index, 1) for index in (1, 2))
    _, rows, units = recurrent.shape
    gates = rows // units
    bias, own_bias = node.constant(3, np.zeros((2, 2 * rows)))[direction].reshape(2, rows)
    inputs = convolve(build, columns, inner[direction, :, :, None], (scale, bias), Window(), steps)
    in_order = inputs.strided(steps - 1 if backwards else 0, (-1 if backwards else 1, steps))
    pieces = [((steps, rows), Operand("", 0, (rows, 1)), in_order)]
    for place, index in enumerate(_FIRST_STATES):
        to = Operand("", steps * rows + place * units, (1,))
        pieces.append(((units,), to, _first_state(node, index, direction, units)))  # type: ignore[arg-type]
    table = build.assemble((steps + 1, rows), pieces)

    op = node.op.lower()
    if op == "gru" and not node.attributes.get("linear_before_reset"):
        op = "gru_reset_first"
    affine = np.stack([own_scale, own_bias], axis=1).astype("<f4")
    arrays = {"rows": _in_blocks(affine, gates).transpose(0, 2, 3, 1)}
    arrays["values"] = _in_blocks(recurrent[direction], gates).transpose(0, 3, 2, 1)
    states = build.add(
        op,
        build.tensor(table, (1, (steps + 1) * rows)),
        (steps + 1, units),
        (1, (steps + 1) * units),
        window=Window(gates),
        span=units,
        arrays=arrays,
        multiply_adds=usual(steps) * arrays["values"].size,
    )
    return (
        build.slice(states, 0, steps - 1 if backwards else 0, steps, -1 if backwards else 1),
        build.slice(states, 0, steps - 1, 1),
        build.slice(states, 0, steps, 1),
    )


def _recur(node: Node) -> list[Value]:
    x, build, layout = node.view(), node.build, node.attributes.get("layout", 0)
    way = node.attributes.get("direction", b"forward")
    ways = [False, True] if way == b"bidirectional" else [way == b"reverse"]
    _check(node, len(ways))
    node.across(layout, 2)
    if x.shape[1 - layout] != 1:
        raise Unsupported("over several rows of one beat")
    steps, count = x.shape[layout], len(ways)
    columns = x.arranged(build, (1 - layout, 2, layout))
    each = [_one_way(node, columns, *own) for own in enumerate(ways)]
    every, hidden, cell = (build.concatenate(own, 1) for own in zip(*each, strict=True))
    units = every.shape[1] // count
    if layout:
        return [
            every.view(1, steps, count, units),
            *(v.view(1, count, units) for v in (hidden, cell)),
        ]
    return [every.view(steps, count, 1, units), *(v.view(count, 1, units) for v in (hidden, cell))]


OPERATORS: dict[str, Lowering] = dict.fromkeys(_ACTIVATIONS, _recur)
