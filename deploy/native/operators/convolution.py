"""Conv and ConvTranspose in any number of dimensions, each as one convolution along one axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from leanbeat.deploy.native.builder import Builder, Value, constant, strides
from leanbeat.deploy.native.layer import Operand, Window
from leanbeat.deploy.native.node import Lowering, Node
from leanbeat.deploy.native.operators.shaping import sliced
from leanbeat.deploy.native.operators.sliding import MAX_STEP, Slide, slides, steps_of
from leanbeat.deploy.native.operators.weighted import convolve, weights_of
from leanbeat.deploy.native.sizes import Size, Unsupported, product
from leanbeat.deploy.native.view import View
from leanbeat.train.taps import dead_taps

_MOST_WEIGHTS = 1 << 28  # of a layer, with the zeros that this module puts in


def _zeros(shape: Sequence[int], like: np.ndarray) -> np.ndarray:
    if math.prod(shape) > _MOST_WEIGHTS:
        raise Unsupported(f"that would need more than {_MOST_WEIGHTS} weights")
    return np.zeros(shape, like.dtype)


def _ungrouped(node: Node, weights: np.ndarray) -> np.ndarray:
    """A grouped convolution is a sparse one."""
    groups = node.attributes.get("group", 1)
    if weights.shape[1] * groups != node.view().shape[1] or len(weights) % groups:
        raise Unsupported("whose weights do not fit its input")
    if groups == 1:
        return weights
    grouped = weights.reshape(groups, -1, *weights.shape[1:])
    spread = _zeros((*grouped.shape[:2], groups, *grouped.shape[2:]), weights)
    spread[np.arange(groups), :, np.arange(groups)] = grouped
    return spread.reshape(len(weights), -1, *weights.shape[2:])


def _live(weights: np.ndarray, axis: int, slide: Slide) -> tuple[np.ndarray, Slide]:
    """Without the taps that only ever meet padding."""
    window, taps = slide.window, weights.shape[axis]
    if isinstance(slide.side, Size):
        return weights, slide
    geometry = window.stride, window.padding, window.dilation
    left, right = dead_taps(slide.side, int(slide.length), taps, *geometry)
    left = min(left, window.padding // window.dilation)
    if not 0 < left + right < taps:
        return weights, slide
    padding = window.padding - left * window.dilation
    window = replace(window, taps=taps - left - right, padding=padding)
    return weights.take(range(left, taps - right), axis), slide._replace(window=window)


def _unfold(build: Builder, x: Value, each: Sequence[Slide]) -> Value:
    """x (channels, ...) -> (1, taps * channels, outputs): a shifted copy of x for each tap."""
    taps = [int(slide.window.taps) for slide in each]
    plane = (x.shape[0], *(slide.length for slide in each))
    shape = (1, product((*taps, plane[0])), product(plane[1:]))
    if all(slide.still for slide in each):
        return x.view(*shape)
    apart, out_apart, pieces = strides(x.shape), strides(plane), []
    steps = [slide.window.stride * own for slide, own in zip(each, apart[1:], strict=True)]
    for index, tap in enumerate(np.ndindex(*taps)):
        counts, start, out_start = [plane[0]], 0, index * product(plane)
        for axis, (side, length, window, _) in enumerate(each, 1):
            shift = tap[axis - 1] * window.dilation - window.padding
            first = max(0, -(shift // window.stride))
            end = min(int(length), (int(side) - 1 - shift) // window.stride + 1)
            counts.append(max(0, end - first))
            start += (first * window.stride + shift) * int(apart[axis])
            out_start += first * out_apart[axis]
        source = x.strided(start, (apart[0], *steps))
        pieces.append((tuple(counts), Operand("", out_start, out_apart), source))
    if any(counts != plane for counts, _, _ in pieces):  # the rest is padding
        pieces.insert(0, (shape, Operand("", 0, strides(shape)), constant(0).strided(0, (0, 0, 0))))
    return build.assemble(shape, pieces)


def _convolve(
    build: Builder, x: View, weights: np.ndarray, affine: Any, along: Sequence[Slide]
) -> View:
    """x (rows, channels, ...), where a beat may have several rows, as in a per-lead encoder.

    With several axes, the slowest in memory becomes a dilated convolution over the whole plane,
    and the taps along the others become channels.
    """
    x = x.settled(build)
    each = {0: Slide(x.shape[0], x.shape[0], Window()), **dict(enumerate(along, 2))}
    for axis in list(each)[1:]:
        weights, each[axis] = _live(weights, axis, each[axis])
    idle = [axis for axis, slide in each.items() if slide.still and slide.side == 1]
    axes = [axis for axis in x.order if axis not in (1, *idle)] or [idle.pop()]
    first = max(axes, key=lambda axis: (each[axis].window.stride == 1, each[axis].window.taps))
    rest = [axis for axis in axes if axis != first]
    order, slide = [*idle, 1, first, *rest], each[first]
    planes = x.arranged(build, order)
    planes = planes.view(*planes.shape[len(idle) :])
    taps = [axis + 1 for axis in (*rest, 1, first, *idle)]  # with the outputs, and a tap for rows
    weights, window = weights[:, None].transpose(0, *taps), slide.window
    if not rest:
        line, length = planes.view(1, *planes.shape), slide.length
    else:
        width = int(product(tuple(each[axis].length for axis in rest)))
        if window.stride == 1 and window.dilation * width <= MAX_STEP:
            length, slide = slide.length * width, Slide(slide.side, slide.side, Window())
            window = Window(window.taps, 1, window.dilation * width, window.padding * width)
        else:
            length, window = slide.length * width, Window()
            weights = np.moveaxis(weights, len(rest) + 2, 1)
        line = _unfold(build, planes, [slide, *(each[axis] for axis in rest)])
    weights = weights.reshape(len(weights), -1, int(window.taps))
    shape = (x.shape[0], len(weights), *(own.length for own in along))
    return View.of(convolve(build, line, weights, affine, window, length), shape, order)


def _conv(node: Node) -> View:
    weights, scale = weights_of(node, 1, 0)
    along, affine = slides(node, weights.shape[2:]), (scale, node.constant(2, 0))
    return _convolve(node.build, node.view(), _ungrouped(node, weights), affine, along)


def _cropped(node: Node, axis: int, whole: int, length: int, pads: list[int]) -> int:
    """How many of a ConvTranspose's `whole` outputs are left off at the start of an axis."""
    mode = node.attributes.get("auto_pad", b"NOTSET")
    if not mode.startswith(b"SAME") and "output_shape" not in node.attributes:
        return pads[axis]
    extra = node.attributes.get("output_padding", [0] * len(pads))[axis]
    if mode.startswith(b"SAME") and (extra or whole < length):
        raise Unsupported("with SAME padding whose length runtimes disagree on")
    return (max(0, whole + extra - length) + (mode != b"SAME_UPPER")) // 2


def _by_phase(
    weights: np.ndarray, axis: int, stride: int, dilation: int, cropped: int
) -> tuple[np.ndarray, Window]:
    """(rows, ...) -> (stride * rows, ...): the weights of each phase of the outputs."""
    late, phases = np.divmod(np.arange(weights.shape[axis]) * dilation - cropped, stride)
    padding = max(0, int(late.max()))
    taps = padding - int(late.min()) + 1
    by_tap = np.moveaxis(weights, axis, 0)
    spread = _zeros((stride, taps, *by_tap.shape[1:]), weights)
    spread[phases, padding - late] = by_tap
    spread = np.moveaxis(spread, 1, axis + 1)
    return spread.reshape(-1, *spread.shape[2:]), Window(taps, padding=padding)


def _conv_transpose(node: Node) -> View:
    """As a convolution with a set of channels for each phase of the stride, then interleaved."""
    x, build, (weights, scale) = node.view(), node.build, weights_of(node, 1, 1)
    groups, taps, lengths = node.attributes.get("group", 1), weights.shape[2:], node.shape()[2:]
    weights = weights.reshape(groups, -1, *weights.shape[1:]).swapaxes(1, 2)
    weights = _ungrouped(node, weights.reshape(-1, *weights.shape[2:]))
    (steps, dilations, pads), channels, count = steps_of(node, len(taps)), len(weights), len(taps)
    along: list[Slide] = []
    for axis in reversed(range(count)):
        side, length, stride = int(x.shape[axis + 2]), int(lengths[axis]), steps[axis]
        whole = (side - 1) * stride + (taps[axis] - 1) * dilations[axis] + 1
        cropped = _cropped(node, axis, whole, length, pads)
        weights, window = _by_phase(weights, axis + 2, stride, dilations[axis], cropped)
        along.insert(0, Slide(side, -(-length // stride), window))
    affine = [np.resize(row, len(weights)) for row in (scale, node.constant(2, 0))]
    phased = _convolve(build, x, weights, affine, along)
    phased = phased.reshaped(x.shape[0], *steps, channels, *phased.shape[2:])
    pairs = [axis for at in range(count) for axis in (count + 2 + at, 1 + at)]
    joined = (slide.length * stride for slide, stride in zip(along, steps, strict=True))
    result = phased.transposed(build, [0, count + 1, *pairs]).reshaped(
        x.shape[0], channels, *joined
    )
    for axis, wanted in enumerate(lengths, 2):
        result = sliced(node, result, axis, 0, wanted)
    return result


OPERATORS: dict[str, Lowering] = {"Conv": _conv, "ConvTranspose": _conv_transpose}
