"""Operators that only rearrange values."""

from __future__ import annotations

import itertools

import numpy as np
from onnx import TensorProto

from leanbeat.deploy.native.batching import RESHAPING
from leanbeat.deploy.native.builder import Value
from leanbeat.deploy.native.node import Lowering, Node
from leanbeat.deploy.native.sizes import Dim, Size, Unsupported, least, most, product, usual, values
from leanbeat.deploy.native.view import View


def _reshape(node: Node) -> View:
    x, shape = node.view(), list(node.shape())
    if node.batch and node.graph.batch > 1:
        axis = node.batch.reshaped(node.proto.input[0], tuple(map(int, shape))).axis
        shape[axis] //= node.graph.batch
    if any(isinstance(side, Size) for side in x.shape):
        sides = [side for side in x.shape if side != 1]
        if list(map(usual, sides)) != [side for side in shape if side != 1]:
            raise Unsupported("that needs a fixed length")
        shape = [side if side == 1 else sides.pop(0) for side in shape]
    if usual(product(x.shape)) != usual(product(tuple(shape))):
        raise Unsupported("whose output is not as large as its input")
    return x.reshaped(*shape)


def _cast(node: Node) -> View:
    if node.attributes["to"] != TensorProto.FLOAT:
        raise Unsupported("to another type than float32")
    return node.view()


def _dropout(node: Node) -> View:
    if node.constant(2, False) and node.constant(1, 0.5):
        raise Unsupported("in training mode")
    return node.view()


def _transpose(node: Node) -> View:
    x = node.view()
    return x.transposed(node.build, node.attributes.get("perm", range(len(x.shape))[::-1]))


def sliced(node: Node, x: View, axis: int, start: Dim, count: Dim, step: int = 1) -> View:
    if step == 1 and count == x.shape[axis]:
        return x
    build = node.build
    return x.in_memory(build, lambda own, at: build.slice(own, at[axis], start, count, step))


def _gathered(node: Node, x: View, axis: int, places: np.ndarray) -> View:
    build, arrays = node.build, {"index": places.astype("<u4")}
    return x.in_memory(
        build, lambda own, at: build.along("gather", own, at[axis], len(places), arrays=arrays)
    )


def _place(index: Dim, side: Dim, low: int, high: Dim) -> Dim:
    """A slice's start or end, which counts from the back if it is negative."""
    signs = values(index) < 0
    if signs.any() != signs.all():
        raise Unsupported("whose bounds change sign with the beat's length")
    index = least(most(index, -(1 << 27)), 1 << 27)
    return least(most(index + side if signs.any() else index, low), high)


def _slice(node: Node) -> View:
    x, starts, ends = node.view(), node.sizes(1, "starts"), node.sizes(2, "ends")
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
        if step != 1 or count != side:
            node.across(axis)
        x = sliced(node, x, axis, start, count, 1 if count == 1 else step)
    return x


def _split(node: Node) -> list[View]:
    x, axis, parts = node.view(), node.axis(0), range(len(node.proto.output))
    if isinstance(x.shape[axis], Size):
        raise Unsupported("that needs a fixed length")
    counts = [node.shape(part)[axis] for part in parts]
    starts = itertools.accumulate(counts, initial=0)
    return [sliced(node, x, axis, *cut) for cut in zip(starts, counts, strict=False)]


def _gather(node: Node) -> View:
    x, axis, index = node.view(), node.axis(0), node.constant(1)
    side = x.shape[axis]
    if index.min() < -values(side).min() or index.max() >= values(side).min():
        raise Unsupported("whose indices are out of range")
    if index.size == 1:
        taken = sliced(node, x, axis, _place(index.item(), side, 0, side), 1)
    else:
        taken = _gathered(node, x, axis, index.ravel() % int(side))
    return taken.reshaped(*x.shape[:axis], *index.shape, *x.shape[axis + 1 :])


def _gather_nd(node: Node) -> View:
    """As a Gather on its first axes, taken as one."""
    x, index = node.view(), node.constant(1)
    sides, rest = tuple(map(int, x.shape[: index.shape[-1]])), x.shape[index.shape[-1] :]
    node.across(*range(len(sides)))
    if node.attributes.get("batch_dims"):
        raise Unsupported("with batch_dims")
    if ((index < np.negative(sides)) | (index >= sides)).any():
        raise Unsupported("whose indices are out of range")
    places = np.ravel_multi_index(tuple(index.reshape(-1, len(sides)).T), sides, "wrap")
    taken = _gathered(node, x.reshaped(product(sides), *rest), 0, np.ravel(places))
    return taken.reshaped(*index.shape[:-1], *rest)


def _concat(node: Node) -> View:
    """In the layout of the largest part."""
    build, axis = node.build, node.axis(0)
    parts = [node.view(index).settled(build) for index in range(len(node.proto.input))]
    lead = max(parts, key=lambda part: (not part.is_constant, usual(part.shape[axis])))

    def joined(own: Value, at: list[int]) -> Value:
        ones = (1,) * (len(own.shape) - len(at))
        stored = [part.arranged(build, lead.order) for part in parts]
        return build.concatenate([part.view(*ones, *part.shape) for part in stored], at[axis])

    return lead.in_memory(build, joined)


def _tile(node: Node) -> Value:
    x, repeats = node.value(), node.sizes(1, "")
    node.across(*(axis for axis, count in enumerate(repeats) if count != 1))
    pairs = list(zip(repeats, x.shape, strict=True))
    apart = x.view(*(side for _, own in pairs for side in (1, own)))
    tiled = node.build.expand(apart, tuple(side for pair in pairs for side in pair))
    return tiled.view(*(count * side for count, side in pairs))


def _expand(node: Node) -> Value:
    x, whole = node.value(), node.graph.shapes[node.proto.input[0]]
    shape = node.sizes(1, "shape")
    for back in range(1, 1 + min(len(shape), len(whole))):
        if usual(x.shape[-back]) != whole[-back]:  # the axis of a fixed batch
            shape[-back] = 1
    return node.build.expand(x, tuple(shape))


def _padded(node: Node, x: View, axis: int, before: int, after: int) -> View:
    build, mode = node.build, node.attributes.get("mode", b"constant")
    node.across(axis)
    cut = max(0, -before)
    x = sliced(node, x, axis, cut, x.shape[axis] - cut - max(0, -after))
    ends = max(0, before), max(0, after)
    if not any(ends):
        return x
    if mode != b"constant":
        return _gathered(node, x, axis, np.pad(np.arange(int(x.shape[axis])), ends, mode.decode()))
    fill = node.constant(2, node.attributes.get("value", 0.0)).item()
    return x.in_memory(build, lambda own, at: build.pad(own, at[axis], *ends, fill))


def _pad(node: Node) -> View:
    x, pads = node.view(), list(map(int, node.sizes(1, "pads")))
    axes = [int(axis) % len(x.shape) for axis in node.sizes(3, "", range(len(x.shape)))]
    for axis, before, after in zip(axes, pads, pads[len(axes) :], strict=False):
        if before or after:
            x = _padded(node, x, axis, before, after)
    return x


OPERATORS: dict[str, Lowering] = {
    **dict.fromkeys(RESHAPING, _reshape),
    "Identity": Node.view,
    "Dropout": _dropout,
    "Cast": _cast,
    "Transpose": _transpose,
    "Slice": _slice,
    "Split": _split,
    "Gather": _gather,
    "GatherND": _gather_nd,
    "Concat": _concat,
    "Tile": _tile,
    "Expand": _expand,
    "Pad": _pad,
}
