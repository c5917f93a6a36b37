"""Operators that only move values. They leave int8 as it is."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
from onnx import NodeProto

from leanbeat.deploy.graph import attributes
from leanbeat.deploy.litert.flatbuffer import Options
from leanbeat.deploy.litert.tensors import Shape, Tensor, Tensors, refusal
from leanbeat.deploy.litert.weighted import channels_last, is_linear_layer


def constant_input(t: Tensors, node: NodeProto, place: int, attribute: str = "") -> list[int]:
    """Whole numbers that are an input, or an attribute in older opsets. Empty if left out."""
    if len(node.input) <= place or not node.input[place]:
        return list(attributes(node).get(attribute, ()))
    if node.input[place] not in t.graph.constants:
        raise refusal(node, "with settings that are computed")
    return t.graph.array(node.input[place]).ravel().tolist()


def _feeds_linear_layers(t: Tensors, name: str) -> bool:
    return bool(t.readers[name]) and all(
        _feeds_linear_layers(t, reader.output[0])
        if reader.op_type in ("QuantizeLinear", "DequantizeLinear")
        else is_linear_layer(t, reader)
        for reader in t.readers[name]
    )


def _with_shape(t: Tensors, given: Tensor, shape: Shape) -> Tensor:
    old, new = ([a for a, side in enumerate(own) if side > 1] for own in (given.shape, shape))
    if [given.shape[axis] for axis in old] == [shape[axis] for axis in new]:
        return replace(given, shape=shape, order=tuple(new[old.index(a)] for a in given.order))
    if list(given.order) != old:
        given = t.arranged(given, given.plain)
    return t.reshaped(given, shape, range(len(shape)))


def reshape(t: Tensors, node: NodeProto) -> None:
    """Ahead of linear layers, channels stay last, and the layers' weights are reordered."""
    given, result = t[node.input[0]], node.output[0]
    shape, inner = t.graph.shapes[result], [axis for axis in given.order if axis]
    flattens = len(shape) == 2 and shape[0] == given.shape[0] and 0 not in given.order[1:]
    if flattens and _feeds_linear_layers(t, result):
        places = np.arange(shape[1]).reshape([given.shape[axis] for axis in sorted(inner)])
        columns = places.transpose([sorted(inner).index(axis) for axis in inner]).ravel()
        t.named[result] = replace(t.reshaped(given, shape, (0, 1)), columns=tuple(columns))
    else:
        t.named[result] = _with_shape(t, given, shape)


def transpose(t: Tensors, node: NodeProto) -> None:
    given = t[node.input[0]]
    axes = list(attributes(node).get("perm", reversed(range(len(given.shape)))))
    shape, order = tuple(given.shape[a] for a in axes), tuple(map(axes.index, given.order))
    t.named[node.output[0]] = replace(given, shape=shape, order=order)


def concat(t: Tensors, node: NodeProto) -> None:
    shape, parts = t.graph.shapes[node.output[0]], [t[name] for name in node.input]
    axis, grid = attributes(node)["axis"] % len(shape), t.grid_after(node.output[0])
    layout = parts[0].layout([axis])
    inputs = [t.on_grid(t.arranged(part, layout), grid) for part in parts]
    options = Options("Concatenation", {"axis": layout.index(axis)})
    t.named[node.output[0]] = t.compute("CONCATENATION", inputs, shape, layout, grid, options)


def _part(t: Tensors, node: NodeProto, cuts: dict[int, slice]) -> Tensor:
    given = t[node.input[0]]
    cuts = {axis % len(given.shape): cut for axis, cut in cuts.items()}
    kept = [range(side)[cuts.get(axis, slice(None))] for axis, side in enumerate(given.shape)]
    shape, layout = tuple(map(len, kept)), given.layout()
    if any(own.step < 0 or not own for own in kept):
        raise refusal(node, "that is reversed or empty")
    if shape == given.shape:
        return given
    stored = [range(1) if axis is None else kept[axis] for axis in layout]
    starts, stops, steps = ([getattr(own, f) for own in stored] for f in ("start", "stop", "step"))
    operator, settings, options = "SLICE", [starts, list(map(len, stored))], None
    if max(steps) > 1:
        operator, settings = "STRIDED_SLICE", [starts, stops, steps]
        options = Options("StridedSlice", {})
    inputs = [given.number, *map(t.file.integers, settings)]
    return t.compute(operator, inputs, shape, layout, given.grid, options)


def slice_(t: Tensors, node: NodeProto) -> None:
    names = enumerate(("starts", "ends", "axes", "steps"), 1)
    starts, ends, axes, steps = (constant_input(t, node, *named) for named in names)
    cuts = map(slice, starts, ends, steps or [1] * len(starts))
    t.named[node.output[0]] = _part(t, node, dict(zip(axes or itertools.count(), cuts)))  # noqa: B905


def split(t: Tensors, node: NodeProto) -> None:
    axis, start = attributes(node).get("axis", 0), 0
    for name in node.output:
        end = start + t.graph.shapes[name][axis]
        t.named[name], start = _part(t, node, {axis: slice(start, end)}), end


def gather(t: Tensors, node: NodeProto) -> None:
    indices = constant_input(t, node, 1)
    if len(indices) != 1:
        raise refusal(node, "of several indices")
    cut = {attributes(node).get("axis", 0): slice(indices[0], indices[0] + 1 or None)}
    t.named[node.output[0]] = _with_shape(t, _part(t, node, cut), t.graph.shapes[node.output[0]])


def pad(t: Tensors, node: NodeProto) -> None:
    pads = np.reshape(constant_input(t, node, 1, "pads"), (2, -1)).T
    filling = attributes(node).get("value") or any(constant_input(t, node, 2))
    mode = attributes(node).get("mode", b"constant")
    if mode != b"constant" or filling or pads.min() < 0 or constant_input(t, node, 3):
        raise refusal(node, "with other than zeros")
    layout = t[node.input[0]].layout(np.flatnonzero(pads.any(axis=1)).tolist())
    given, shape = t.taken(node.input[0], layout, True), t.graph.shapes[node.output[0]]
    added = t.file.integers([(0, 0) if axis is None else pads[axis] for axis in layout])
    t.named[node.output[0]] = t.compute("PAD", [given, added], shape, layout, given.grid)


def resize(t: Tensors, node: NodeProto) -> None:
    layout, settings = channels_last(t, node), attributes(node)
    given, shape = t.taken(node.input[0], layout, True), t.graph.shapes[node.output[0]]
    places = settings.get("coordinate_transformation_mode", b"half_pixel").decode()
    mode = settings.get("mode", b"nearest").decode()
    rounding = settings.get("nearest_mode", b"").decode()
    if (mode, places, rounding) == ("nearest", "asymmetric", "floor"):
        operator, options = "RESIZE_NEAREST_NEIGHBOR", Options("ResizeNearestNeighbor", {})
    elif mode == "linear" and places in ("half_pixel", "align_corners", "asymmetric"):
        if not t.grid_after(node.output[0]):  # what lies between two integers is not to be rounded
            given = t.on_grid(given, None)
        aligned = {"alignCorners": places == "align_corners"}
        aligned["halfPixelCenters"] = places == "half_pixel"
        operator, options = "RESIZE_BILINEAR", Options("ResizeBilinear", aligned)
    else:
        raise refusal(node, f"by {mode} and {places}")
    inputs = [given.number, t.file.integers([1, *shape[2:]][-2:])]
    t.named[node.output[0]] = t.compute(operator, inputs, shape, layout, given.grid, options)
