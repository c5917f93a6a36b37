"""Tensors of any rank, and the few operations on them that become the engine's layers.

A value is that of one beat, so its batch axis, wherever that lies, has size 1.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from leanbeat.deploy.native.layer import Layer, Move, Operand, Tensor, Window
from leanbeat.deploy.native.sizes import Dim, Shape, Size, Unsupported, product, usual, values

MAX_SIDE = 1 << 20  # as in check_layers.h
_AXES, _SHORT = 4, 8  # of a move: its axes, and a count that is too small for its last one


@dataclass(frozen=True, eq=False)
class Value:
    source: str | np.ndarray  # the name of its memory, or a constant
    shape: Shape

    def view(self, *shape: Dim) -> Value:
        return replace(self, shape=shape)

    def strided(self, start: Dim = 0, steps: Shape | None = None) -> Operand:
        return Operand(self.source, start, strides(self.shape) if steps is None else steps)


def constant(array: Any) -> Value:
    array = np.asarray(array, np.float32)
    return Value(array, array.shape)


def strides(shape: Shape) -> Shape:
    return tuple(product(shape[axis + 1 :]) for axis in range(len(shape)))


def _channel_axes(shape: Shape) -> int:
    """How many of the first axes count as channels: those of (batch, channels, ...), as a rule."""
    first = 0
    while len(shape) - first > 3 and shape[first] == shape[first + 1] == 1:
        first += 1
    fixed = next((i for i, side in enumerate(shape) if isinstance(side, Size)), len(shape))
    return min(fixed, first + 2)


def lines(shape: Shape) -> tuple[int, Dim]:
    """As (channels, length). Rows of features are channels of one sample."""
    split = _channel_axes(shape)
    return int(product(shape[:split])), product(shape[split:])


def broadcast(a: Shape, b: Shape) -> Shape:
    pairs = list(itertools.zip_longest(a[::-1], b[::-1], fillvalue=1))
    if any(x != y and 1 not in (x, y) for x, y in pairs):
        raise Unsupported("whose inputs differ in shape")
    return tuple(y if x == 1 else x for x, y in pairs)[::-1]


def _stretched(x: Value, shape: Shape) -> Operand:
    own = (1,) * (len(shape) - len(x.shape)) + x.shape
    return x.strided(0, tuple(0 if n == 1 else s for n, s in zip(own, strides(own), strict=True)))


def _moves(function: str, counts: Shape, operands: Sequence[Operand]) -> list[Move]:
    """With neighbouring axes joined where all strides allow, and four axes to each move."""
    axes: list[tuple[Dim, ...]] = []  # a count, and then each operand's stride
    for count, *steps in zip(counts, *(operand.strides for operand in operands), strict=True):
        if axes and axes[-1][1:] == tuple(count * step for step in steps):
            count = count * axes.pop()[0]
        if count != 1:
            axes.append((count, *steps))
    if axes and usual(axes[-1][0]) < _SHORT:  # a line costs more to start than these to move
        axes.append(axes.pop(max(range(len(axes)), key=lambda at: (usual(axes[at][0]), at))))
    axes = [(1, 0, 0, 0)] * (_AXES - len(axes)) + axes
    counts, *inner = zip(*axes[-_AXES:], strict=True)
    outer, moves = axes[:-_AXES], []
    for at in np.ndindex(*(int(axis[0]) for axis in outer)):
        parts = (
            Operand(
                operand.source,
                sum((i * axis[n] for i, axis in zip(at, outer, strict=True)), operand.start),
                inner[n - 1],
            )
            for n, operand in enumerate(operands, 1)
        )
        moves.append(Move(function, counts, *parts))
    return moves


class Builder:
    def __init__(self) -> None:
        self.layers: list[Layer] = []
        self.label = "input"  # of the layers to come

    def tensor(self, x: Value, sides: tuple[int, Dim] | None = None) -> Tensor:
        if not isinstance(x.source, str):
            x = self.copy(x.shape, x.strided())
        channels, length = sides or lines(x.shape)
        if max(channels, usual(length)) > MAX_SIDE:
            raise Unsupported(f"with more than {MAX_SIDE} channels or samples")
        if min(channels, values(length).min()) < 1:
            raise Unsupported("that can be empty")
        return Tensor(str(x.source), channels, length)

    def add(
        self,
        op: str,
        source: Tensor | None,
        shape: Shape,
        sides: tuple[int, Dim] | None = None,
        **fields: Any,
    ) -> Value:
        out = Value(f"#{len(self.layers)}", shape)
        tensor = self.tensor(out, sides)
        self.layers.append(Layer(self.label, op, source or tensor, tensor, **fields))
        return out

    def map(self, x: Value, **fields: Any) -> Value:
        return self.add("map", self.tensor(x), x.shape, **fields)

    def per_channel(self, x: Value, array: np.ndarray) -> np.ndarray | None:
        """A constant's value for each of x's channels, if it is the same along each."""
        if array.size == 1:
            return np.full(lines(x.shape)[0], array.item())
        split, rank = _channel_axes(x.shape), len(x.shape)
        own = (1,) * (rank - array.ndim) + array.shape
        if broadcast(x.shape, own) != x.shape or product(own[split:]) != 1:
            return None
        return np.broadcast_to(array, (*map(usual, x.shape[:split]), *own[split:])).ravel()

    def affine(self, x: Value, scale: Any = 1.0, shift: Any = 0.0) -> Value:
        """x * scale + shift, for constants that broadcast against it."""
        rows = [self.per_channel(x, np.asarray(row, np.float64)) for row in (scale, shift)]
        if rows[0] is None or rows[1] is None:
            return self._combine(
                "add", self._combine("multiply", x, constant(scale)), constant(shift)
            )
        return self.map(x, affine=np.array(rows))

    def _combine(self, function: str, a: Value, b: Value) -> Value:
        shape = broadcast(a.shape, b.shape)
        operands = (Operand("", 0, strides(shape)), _stretched(a, shape), _stretched(b, shape))
        return self.add("moves", None, shape, moves=tuple(_moves(function, shape, operands)))

    def combine(self, function: str, a: Value, b: Value) -> Value:
        """As a layer that can be fused, if there is one that does it."""
        shape = broadcast(a.shape, b.shape)
        if not isinstance(a.source, str) and function in ("add", "multiply", "max", "min"):
            a, b = b, a
        if not isinstance(a.source, str) or product(a.shape) != product(shape):
            return self._combine(function, a, b)
        a, c = a.view(*shape), b.source
        if isinstance(c, str):
            if function == "add" and product(b.shape) == product(shape):
                return self.map(a, residual=self.tensor(b.view(*shape)))
        elif function in ("max", "min"):
            if c.size == 1:
                return self.map(
                    a, bounds=(c.item(), np.inf) if function == "max" else (-np.inf, c.item())
                )
        elif self.per_channel(a, c := c.reshape(b.shape).astype(np.float64)) is not None:
            if function in ("add", "subtract"):
                return self.affine(a, 1.0, c if function == "add" else -c)
            if function == "multiply" or c.all():
                return self.affine(a, c if function == "multiply" else 1 / c)
        return self._combine(function, a, b)

    def assemble(self, shape: Shape, pieces: Sequence[tuple[Shape, Operand, Operand]]) -> Value:
        """Each piece is its counts, where in the result it goes, and where it comes from."""
        moves = [
            move
            for counts, to, source in pieces
            if 0 not in counts
            for move in _moves("copy", counts, (to, source, source))
        ]
        if any(values(count).min() < 1 for move in moves for count in move.counts):
            raise Unsupported("that can be empty")
        return self.add("moves", None, shape, moves=tuple(moves))

    def copy(self, shape: Shape, source: Operand) -> Value:
        return self.assemble(shape, [(shape, Operand("", 0, strides(shape)), source)])

    def expand(self, x: Value, shape: Shape) -> Value:
        shape = broadcast(x.shape, shape)
        return self.copy(shape, _stretched(x, shape))

    def transpose(self, x: Value, order: Sequence[int]) -> Value:
        shape = tuple(x.shape[axis] for axis in order)
        moved = [axis for axis in order if x.shape[axis] != 1]
        if moved == sorted(moved):
            return x.view(*shape)
        if not isinstance(x.source, str):
            return constant(x.source.reshape(tuple(map(int, x.shape))).transpose(order))
        steps = strides(x.shape)
        return self.copy(shape, x.strided(0, tuple(steps[axis] for axis in order)))

    def slice(self, x: Value, axis: int, start: Dim, count: Dim, step: int = 1) -> Value:
        if step == 1 and count == x.shape[axis]:
            return x
        steps, shape = list(strides(x.shape)), (*x.shape[:axis], count, *x.shape[axis + 1 :])
        first, steps[axis] = start * steps[axis], step * steps[axis]
        return self.copy(shape, x.strided(first, tuple(steps)))

    def concatenate(self, parts: Sequence[Value], axis: int) -> Value:
        if len(parts) == 1:
            return parts[0]
        ends = list(itertools.accumulate((part.shape[axis] for part in parts), initial=0))
        shape = (*parts[0].shape[:axis], ends[-1], *parts[0].shape[axis + 1 :])
        if any((*p.shape[:axis], ends[-1], *p.shape[axis + 1 :]) != shape for p in parts):
            raise Unsupported("whose inputs differ in shape")
        steps = strides(shape)
        pieces = [
            (part.shape, Operand("", start * steps[axis], steps), part.strided())
            for part, start in zip(parts, ends, strict=False)
        ]
        return self.assemble(shape, pieces)

    def pad(self, x: Value, axis: int, before: int, after: int, fill: float) -> Value:
        def with_side(side: Dim) -> Shape:
            return (*x.shape[:axis], side, *x.shape[axis + 1 :])

        end = before + x.shape[axis]
        shape = with_side(end + after)
        steps, filler = strides(shape), _stretched(constant(fill), shape)
        parts = ((0, before, filler), (before, x.shape[axis], x.strided()), (end, after, filler))
        pieces = [(with_side(n), Operand("", at * steps[axis], steps), own) for at, n, own in parts]
        return self.assemble(shape, pieces)

    def along(self, op: str, x: Value, axis: int, kept: int = 1, **fields: Any) -> Value:
        """One of the ops of axes.h, which leaves `kept` places on the axis."""
        outer, inner = int(product(x.shape[:axis])), product(x.shape[axis + 1 :])
        source = self.tensor(x, (outer, x.shape[axis] * inner))
        shape = (*x.shape[:axis], kept, *x.shape[axis + 1 :])
        fields = {"window": Window(x.shape[axis]), "span": kept} | fields
        return self.add(op, source, shape, (outer, kept * inner), **fields)

    def reduce(self, op: str, x: Value, axes: Sequence[int]) -> Value:
        """`op` is "sum", "mean" or "largest". The axes stay, with size 1."""
        shape = tuple(1 if axis in axes else side for axis, side in enumerate(x.shape))
        groups = itertools.groupby(range(len(shape)), key=axes.__contains__)
        joined = [(named, product(tuple(x.shape[axis] for axis in own))) for named, own in groups]
        x = x.view(*(side for _, side in joined))
        for axis, (named, side) in reversed(list(enumerate(joined))):
            if named and side != 1:
                x = self.along(op, x, axis)
        return x.view(*shape)
