"""Tensors whose axes need not lie in memory in the order in which ONNX lists them.

A transpose only changes the view. Most steps then work on the memory as it lies, so a network
that keeps its channels last, as Keras and transformers do, runs as one that keeps them first.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from leanbeat.deploy.native.builder import Builder, Value, broadcast
from leanbeat.deploy.native.sizes import Dim, Shape, product, usual


@dataclass(frozen=True, eq=False)
class View:
    value: Value  # the memory, in the shape that its layer gave it, which lets later steps fuse
    shape: Shape
    sides: Shape  # `shape`, unless that joins axes which do not lie side by side in memory
    order: tuple[int, ...]  # the axes of `sides`, from the slowest in memory to the fastest
    _copies: dict[tuple[int, ...], Value] = field(default_factory=dict, init=False)

    @staticmethod
    def plain(value: Value) -> View:
        return View.of(value, value.shape, range(len(value.shape)))

    @staticmethod
    def of(value: Value, shape: Sequence[Dim], order: Sequence[int]) -> View:
        """Axes of size 1 could lie anywhere. They stay in place, or else go first."""
        long = [axis for axis in order if shape[axis] != 1]
        units = [axis for axis in order if axis not in long]
        order = sorted(order) if long == sorted(long) else units + long
        return View(value, tuple(shape), tuple(shape), tuple(order))

    @property
    def permuted(self) -> bool:
        return list(self.order) != sorted(self.order)

    @property
    def is_constant(self) -> bool:
        return not isinstance(self.value.source, str)

    def holding(self, value: Value) -> View:
        """The same view of other memory."""
        return replace(self, value=value)

    def _copy(self, build: Builder, order: tuple[int, ...]) -> Value:
        if order not in self._copies:
            stored = self.value.view(*(self.sides[axis] for axis in self.order))
            self._copies[order] = build.transpose(stored, [self.order.index(a) for a in order])
        return self._copies[order]

    def settled(self, build: Builder) -> View:
        """With each axis of its shape whole in memory."""
        if self.sides == self.shape:
            return self
        in_order = self._copy(build, tuple(range(len(self.sides))))
        return View.plain(in_order.view(*self.shape))

    def arranged(self, build: Builder, order: Sequence[int] | None = None) -> Value:
        """With its axes in this order, or in their own. It is copied only if they lie otherwise."""
        order = range(len(self.shape)) if order is None else order
        return self.settled(build)._copy(build, tuple(order))

    def transposed(self, build: Builder, order: Sequence[int]) -> View:
        x = self.settled(build)
        return View.of(x.value, [x.shape[a] for a in order], [order.index(a) for a in x.order])

    def reshaped(self, *shape: Dim) -> View:
        if shape == self.shape:
            return self
        if not self.permuted:
            return View.of(self.value, shape, range(len(shape)))
        long = [axis for axis in self.order if self.sides[axis] != 1]
        runs: list[list[int]] = []  # of axes that follow each other in memory too
        for axis in sorted(long):
            if runs and long.index(axis) == long.index(runs[-1][-1]) + 1:
                runs[-1].append(axis)
            else:
                runs.append([axis])
        waiting, places = (axis for axis, side in enumerate(shape) if side != 1), {}
        for run in runs:
            left = math.prod(usual(self.sides[axis]) for axis in run)
            while left > 1:
                axis = next(waiting)
                left, rest = divmod(left, usual(shape[axis]))
                if rest:
                    return replace(self, shape=shape)
                places[axis] = long.index(run[0])
        return View.of(
            self.value, shape, sorted(range(len(shape)), key=lambda a: places.get(a, -1))
        )

    def in_memory(self, build: Builder, step: Callable[[Value, list[int]], Value]) -> View:
        """After a step that keeps the rank. It is told where in its value each axis lies."""
        x = self.settled(build)
        stored = x.arranged(build, x.order)
        if x.permuted:  # a leading 1 keeps even two axes as channels and samples
            stored = stored.view(1, *stored.shape)
        places = [x.permuted + x.order.index(axis) for axis in range(len(x.shape))]
        result = step(stored, places)
        return View.of(result, [result.shape[place] for place in places], x.order)


def _regrouped(x: Value, sides: Shape, wanted: Shape) -> Value | None:
    """`x`, which broadcasts to `sides`, as it would to the same memory seen as `wanted`."""
    if x.shape == sides or product(x.shape) == 1:
        return x.view(*wanted) if x.shape == sides else x.view(*[1] * len(wanted))
    pairs = [(own, side) for own, side in zip(x.shape, sides, strict=True) if side != 1]
    shape = []
    for joined in wanted:
        count = next((n for n in range(len(pairs) + 1) if _both(pairs[:n])[1] == joined), None)
        if count is None or _both(pairs[:count])[0] not in (1, joined):
            return None
        shape.append(_both(pairs[:count])[0])
        del pairs[:count]
    return x.view(*shape)


def _both(pairs: Sequence[Shape]) -> Shape:
    return product(tuple(a for a, _ in pairs)), product(tuple(b for _, b in pairs))


def combine(build: Builder, function: str, a: View, b: View) -> View:
    """A function of two, with broadcasting, in the layout of the larger."""
    shape = broadcast(a.shape, b.shape)
    a, b = (x.reshaped(*[1] * (len(shape) - len(x.shape)), *x.shape) for x in (a, b))
    if product(b.shape) == 1 and b.is_constant:
        return a.holding(build.combine(function, a.value, b.value.view()))
    a, b = a.settled(build), b.settled(build)
    lead = max(a, b, key=lambda x: (not x.is_constant, x.shape == shape, x.permuted))
    values = [x.arranged(build, lead.order) for x in (a, b)]
    if lead.shape == shape:
        sides = tuple(shape[axis] for axis in lead.order)
        first, second = (_regrouped(x, sides, lead.value.shape) for x in values)
        values = [first, second] if first and second else values
    return View.of(build.combine(function, *values), shape, lead.order)
