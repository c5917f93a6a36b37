"""Pooling in any number of dimensions, one axis after another, and reductions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from leanbeat.deploy.native.builder import Builder, Value, lines
from leanbeat.deploy.native.layer import Window
from leanbeat.deploy.native.node import Lowering, Node
from leanbeat.deploy.native.operators.elementwise import with_constant
from leanbeat.deploy.native.operators.sliding import MAX_STEP, Slide, slides
from leanbeat.deploy.native.sizes import Size, Unsupported, product
from leanbeat.deploy.native.view import View


def _pool_lines(build: Builder, op: str, slide: Slide, x: Value, axis: int) -> Value:
    """Along the last axis."""
    window, rows = slide.window, int(product(x.shape[:axis]))
    tiles = not window.padding and slide.length * window.stride == slide.side
    within = (int(window.taps) - 1) * window.dilation < window.stride
    # Where no window leaves its row, the rows of a channel are pooled as one line.
    channels = min(lines(x.shape)[0], rows) if tiles and within else rows
    source = build.tensor(x, (channels, rows // channels * slide.side))
    shape = (*x.shape[:axis], slide.length, *x.shape[axis + 1 :])
    return build.add(op, source, shape, (channels, rows // channels * slide.length), window=window)


def _pool_rows(build: Builder, op: str, slide: Slide, x: Value, axis: int) -> Value:
    """Along an axis whose places are whole rows: a dilated pooling, and then every few rows."""
    window, (before, after) = slide.window, (x.shape[:axis], x.shape[axis + 1 :])
    width, rows = int(product(after)), (slide.length - 1) * window.stride + 1
    flat = Window(window.taps, 1, window.dilation * width, window.padding * width)
    planes = x.view(1, product(before), slide.side * width)
    pooled = _pool_lines(build, op, Slide(planes.shape[2], rows * width, flat), planes, 2)
    return build.slice(pooled.view(*before, rows, *after), axis, 0, slide.length, window.stride)


def _pool_turned(build: Builder, op: str, slide: Slide, x: Value, axis: int) -> Value:
    """Likewise, with all that a row holds as channels. That is how int8 lies in memory anyway."""
    order = [*range(axis + 1, len(x.shape)), *range(axis + 1)]
    turned = build.transpose(x, order)
    pooled = _pool_lines(
        build, op, slide, turned.view(1, product(turned.shape[:-1]), slide.side), 2
    )
    return build.transpose(
        pooled.view(*turned.shape[:-1], slide.length), np.argsort(order).tolist()
    )


def _pool_axis(node: Node, slide: Slide, axis: int, x: Value, at: list[int]) -> Value:
    """A mean counts padding as zeros."""
    op, width = (
        "max_pool" if node.op == "MaxPool" else "mean_pool",
        product(x.shape[at[axis] + 1 :]),
    )
    if width == 1:
        return _pool_lines(node.build, op, slide, x, at[axis])
    in_int8 = op == "max_pool" and node.graph.precision == "int8"
    pool = _pool_turned if in_int8 or slide.window.dilation * int(width) > MAX_STEP else _pool_rows
    return pool(node.build, op, slide, x, at[axis])


def _counted_taps(node: Node, slide: Slide) -> np.ndarray | None:
    """How many taps ONNX divides each sum by, unless that is all of them."""
    window, padding_counts = slide.window, node.attributes.get("count_include_pad")
    if isinstance(slide.length, Size) and (padding_counts or not (window.padding or slide.after)):
        return None
    taps = window.dilation * np.arange(int(window.taps)) - window.padding
    places = window.stride * np.arange(int(slide.length))[:, None] + taps
    if padding_counts:
        inside = places < int(slide.side) + slide.after
        if window.dilation > 1 and not inside.all():  # ONNX counts these taps, and its runtime not
            raise Unsupported("whose dilated window passes the padding, which runtimes disagree on")
    else:
        inside = (places >= 0) & (places < int(slide.side))
    return None if inside.all() else inside.sum(axis=1).clip(1)


def _check_automatic_padding(node: Node, slide: Slide) -> None:
    """In these cases ONNX Runtime and ONNX's own description place the windows differently."""
    mode, window = node.attributes.get("auto_pad", b"NOTSET"), slide.window
    if mode == b"NOTSET" or isinstance(slide.side, Size):
        return
    covered = (int(slide.length) - 1) * window.stride + (int(window.taps) - 1) * window.dilation + 1
    if mode == b"VALID":
        unclear = node.attributes.get("ceil_mode") and covered < slide.side
    else:
        unclear = (window.dilation > 1 and window.taps != 1) or covered < slide.side
    if unclear:
        raise Unsupported(f"with {mode.decode()} padding that runtimes disagree on")


def _pool(node: Node) -> View:
    x, build, largest = node.view().settled(node.build), node.build, node.op == "MaxPool"
    each = dict(enumerate(slides(node, node.attributes["kernel_shape"]), 2))
    moving = [axis for axis in x.order if axis in each and not each[axis].still]
    if node.graph.precision != "int8":  # the cheaper axis first: rows in int8, and lines in floats
        moving.reverse()
    if len(moving) == 1 and x.permuted and x.order[-1] == 1:
        x = View.plain(node.value())
    for axis in moving:
        slide = each[axis]
        _check_automatic_padding(node, slide)
        if largest and slide.side == slide.length == 1:
            continue
        x = x.in_memory(build, partial(_pool_axis, node, slide, axis))
        if not largest and (counted := _counted_taps(node, slide)) is not None:
            shares = (int(slide.window.taps) / counted).reshape(-1, *[1] * (len(each) + 1 - axis))
            x = with_constant(node, "multiply", x, shares)
    return x


def reduced(build: Builder, op: str, x: View, axes: Sequence[int]) -> View:
    """The axes stay, with size 1."""
    return x.in_memory(build, lambda own, at: build.reduce(op, own, [at[axis] for axis in axes]))


def _negated(build: Builder, x: View) -> View:
    return x.holding(build.affine(x.value, -1))


def _reduce(node: Node) -> View:
    x, build, rank = node.view(), node.build, len(node.view().shape)
    every = () if node.attributes.get("noop_with_empty_axes") else range(rank)
    named = range(2, rank) if node.op.startswith("Global") else node.sizes(1, "axes") or every
    axes = [int(axis) % rank for axis in named]
    node.across(*axes)
    if node.op == "ReduceMin":
        result = _negated(build, reduced(build, "largest", _negated(build, x), axes))
    elif node.op in ("ReduceL2", "ReduceSumSquare"):
        result = reduced(build, "sum", x.holding(build.combine("multiply", x.value, x.value)), axes)
        if node.op == "ReduceL2":
            result = result.holding(build.map(result.value, function="sqrt"))
    else:
        op = "largest" if "Max" in node.op else "sum" if "Sum" in node.op else "mean"
        result = reduced(build, op, x, axes)
    if node.attributes.get("keepdims", 1):
        return result
    return result.reshaped(*(side for axis, side in enumerate(x.shape) if axis not in axes))


def _top(node: Node) -> View:
    build, axis, [kept] = node.build, node.axis(-1), map(int, node.sizes(1, "k"))

    def top(x: View) -> View:
        return x.in_memory(build, lambda own, at: build.along("top", own, at[axis], kept))

    if node.attributes.get("largest", 1):
        return top(node.view())
    return _negated(build, top(_negated(build, node.view())))


OPERATORS: dict[str, Lowering] = {
    **dict.fromkeys(("MaxPool", "AveragePool"), _pool),
    **dict.fromkeys(("GlobalMaxPool", "GlobalAveragePool"), _reduce),
    **dict.fromkeys(("ReduceMax", "ReduceMin", "ReduceMean", "ReduceSum"), _reduce),
    **dict.fromkeys(("ReduceL2", "ReduceSumSquare"), _reduce),
    "TopK": _top,
}
