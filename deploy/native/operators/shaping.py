"""Operators that only rearrange values."""

from __future__ import annotations

import itertools
import math

import numpy as np
from onnx import TensorProto

from leanbeat.deploy.native.builder import Value, constant
from leanbeat.deploy.native.node import Lowering, Node
from leanbeat.deploy.native.sizes import Dim, Size, Unsupported, least, most, usual, values


def _reshape(node: Node) -> Value:
    x, shape = node.value(), list(node.shape())
    whole = node.graph.shapes[node.proto.input[0]]
    # Under a fixed batch size, the new batch axis has as much ahead of it as the old one had.
    for axis in (i for i, side in enumerate(x.shape) if usual(side) != whole[i]):
        ahead = itertools.accumulate([1, *shape], lambda a, b: a * b)
        pairs = enumerate(zip(shape, ahead, strict=False))
        fitting = (
            i for i, (side, before) in pairs if side != 1 and before == math.prod(whole[:axis])
        )
        if (batch := next(fitting, None)) is None or usual(shape[batch]) % node.graph.batch:
            raise Unsupported("that mixes the beats of a batch")
        shape[batch] //= node.graph.batch
    if any(isinstance(side, Size) for side in x.shape):
        sides = [side for side in x.shape if side != 1]
        if list(map(usual, sides)) != [side for side in shape if side != 1]:
            raise Unsupported("that needs a fixed length")
        shape = [side if side == 1 else sides.pop(0) for side in shape]
    return x.view(*shape)


def _cast(node: Node) -> Value:
    if node.attributes["to"] != TensorProto.FLOAT:
        raise Unsupported("to another type than float32")
    return node.value()


def _transpose(node: Node) -> Value:
    x = node.value()
    return node.build.transpose(x, node.attributes.get("perm", range(len(x.shape))[::-1]))


def _place(index: Dim, side: Dim, low: int, high: Dim) -> Dim:
    """A slice's start or end, which counts from the back if it is negative."""
    signs = values(index) < 0
    if signs.any() != signs.all():
        raise Unsupported("whose bounds change sign with the beat's length")
    index = least(most(index, -(1 << 27)), 1 << 27)
    return least(most(index + side if signs.any() else index, low), high)


def _slice(node: Node) -> Value:
    x, starts, ends = node.value(), node.sizes(1, "starts"), node.sizes(2, "ends")
    axes, steps = node.sizes(3, "axes", range(len(ends))), node.sizes(4, "", [1] * len(ends))
    for start, end, named, step in zip(starts, ends, axes, map(int, steps), strict=True):
        axis = int(named) % len(x.shape)
        side = x.shape[axis]
        if step > 0:
            start = _place(start, side, 0, side)
            count = (_place(end, side, 0, side) - start + (step - 1)) // step
        else:
            start = _place(start, side, 0, side - 1)
            count = (start - _place(end, side, -1, side - 1) - (step + 1)) // -step
        x = node.build.slice(x, axis, start, count, 1 if count == 1 else step)
    return x


def _split(node: Node) -> list[Value]:
    x, axis, parts = node.value(), node.axis(0), range(len(node.proto.output))
    if isinstance(x.shape[axis], Size):
        raise Unsupported("that needs a fixed length")
    counts = [node.shape(part)[axis] for part in parts]
    starts = itertools.accumulate(counts, initial=0)
    return [node.build.slice(x, axis, *cut) for cut in zip(starts, counts, strict=False)]


def _gather(node: Node) -> Value:
    x, axis, index = node.value(), node.axis(0), node.constant(1)
    side = x.shape[axis]
    if index.min() < -values(side).min() or index.max() >= values(side).min():
        raise Unsupported("whose indices are out of range")
    if index.size == 1:
        taken = node.build.slice(x, axis, _place(index.item(), side, 0, side), 1)
    else:
        places = (index.ravel() % int(side)).astype("<u4")
        taken = node.build.along("gather", x, axis, index.size, arrays={"index": places})
    return taken.view(*x.shape[:axis], *index.shape, *x.shape[axis + 1 :])


def _concat(node: Node) -> Value:
    parts = [node.value(index) for index in range(len(node.proto.input))]
    return node.build.concatenate(parts, node.axis(0))


def _expand(node: Node) -> Value:
    x, whole = node.value(), node.graph.shapes[node.proto.input[0]]
    shape = node.sizes(1, "shape")
    for back in range(1, 1 + min(len(shape), len(whole))):
        if usual(x.shape[-back]) != whole[-back]:  # the axis of a fixed batch
            shape[-back] = 1
    return node.build.expand(x, tuple(shape))


def _pad(node: Node) -> Value:
    x, build, mode = node.value(), node.build, node.attributes.get("mode", b"constant")
    pads = list(map(int, node.sizes(1, "pads")))
    fill = constant(node.constant(2, node.attributes.get("value", 0.0)).reshape(()))
    axes = [int(axis) % len(x.shape) for axis in node.sizes(3, "", range(len(x.shape)))]
    for axis, before, after in zip(axes, pads, pads[len(axes) :], strict=False):
        cut = max(0, -before)
        x = build.slice(x, axis, cut, x.shape[axis] - cut - max(0, -after))
        if max(before, after) <= 0:
            continue
        before, after = max(0, before), max(0, after)
        if mode == b"constant":
            ends = [(*x.shape[:axis], count, *x.shape[axis + 1 :]) for count in (before, after)]
            left, right = ([build.expand(fill, end)] if end[axis] else [] for end in ends)
            x = build.concatenate([*left, x, *right], axis)
        else:
            places = np.pad(
                np.arange(int(x.shape[axis]), dtype="<u4"), (before, after), mode.decode()
            )
            x = build.along("gather", x, axis, len(places), arrays={"index": places})
    return x


OPERATORS: dict[str, Lowering] = {
    **dict.fromkeys(("Identity", "Dropout"), Node.value),
    **dict.fromkeys(("Flatten", "Reshape", "Squeeze", "Unsqueeze"), _reshape),
    "Cast": _cast,
    "Transpose": _transpose,
    "Slice": _slice,
    "Split": _split,
    "Gather": _gather,
    "Concat": _concat,
    "Expand": _expand,
    "Pad": _pad,
}
