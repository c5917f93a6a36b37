"""Resize, one axis after another: each output is a weighted sum of a few inputs (resample.h).

Places are worked out in float32, as ONNX Runtime does it, because ties decide the nearest input.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from leanbeat.deploy.native.builder import Value
from leanbeat.deploy.native.layer import Window
from leanbeat.deploy.native.node import Lowering, Node
from leanbeat.deploy.native.sizes import Size, Unsupported, usual
from leanbeat.deploy.native.view import View


def _places(node: Node, side: int, length: int, scale: np.float32) -> np.ndarray:
    """Where on the input's axis each output lies."""
    mode = node.attributes.get("coordinate_transformation_mode", b"half_pixel").decode()
    at = np.arange(length, dtype=np.float32)
    centred = (at + 0.5) / scale - 0.5
    if mode == "asymmetric":
        return at / scale
    if mode == "half_pixel" or (mode == "pytorch_half_pixel" and length > 1):
        return centred
    nearest = node.attributes.get("mode", b"nearest") == b"nearest"
    if mode == "half_pixel_symmetric":
        if nearest:
            raise Unsupported(f"to the nearest of {mode}, whose ties runtimes disagree on")
        return centred + side / 2 * (1 - length / (scale * side))
    if mode not in ("align_corners", "pytorch_half_pixel"):
        raise Unsupported(f"with the coordinates {mode}")
    if abs(scale * side - length) > 1e-6 * length and not nearest:
        raise Unsupported(f"with the coordinates {mode} and a scale that gives no whole length")
    return at * (side - 1) / max(1, length - 1)


def _nearest(node: Node, places: np.ndarray) -> np.ndarray:
    mode = node.attributes.get("nearest_mode", b"round_prefer_floor")
    exact = places.astype(np.float64)
    if mode in (b"floor", b"ceil"):
        return np.floor(exact) if mode == b"floor" else np.ceil(exact)
    return np.ceil(exact - 0.5) if mode == b"round_prefer_floor" else np.floor(exact + 0.5)


def _cubic(distances: np.ndarray, a: float) -> np.ndarray:
    """Keys's kernel."""
    near = ((a + 2) * distances - (a + 3)) * distances**2 + 1
    return np.where(distances <= 1, near, a * (((distances - 5) * distances + 8) * distances - 4))


def _points(node: Node, side: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each (points, outputs): the inputs that an output is made of, and their weights."""
    mode = node.attributes.get("mode", b"nearest")
    if mode == b"nearest":
        return _nearest(node, places)[None].clip(0, side - 1), np.ones((1, len(places)))
    index = np.floor(places) + (np.arange(2) if mode == b"linear" else np.arange(-1, 3))[:, None]
    distances = np.abs(index - places)
    if mode == b"linear":
        weights = 1 - distances
    else:
        weights = _cubic(distances, node.attributes.get("cubic_coeff_a", -0.75))
    if node.attributes.get("exclude_outside"):
        weights *= (index >= 0) & (index < side)
        weights /= weights.sum(axis=0)
    return index.clip(0, side - 1), weights


def _resample(
    node: Node, index: np.ndarray, weights: np.ndarray, axis: int, x: Value, at: list[int]
) -> Value:
    build, axis, (points, length) = node.build, at[axis], index.shape
    side, (before, after) = int(x.shape[axis]), (x.shape[:axis], x.shape[axis + 1 :])
    repeats = np.array_equal(index, [np.arange(side).repeat(length // side)])
    if repeats and node.graph.precision == "int8":  # a copy, unlike a sum, can stay in int8
        copies = build.expand(
            x.view(*before, side, 1, *after), (*before, side, length // side, *after)
        )
        return copies.view(*before, length, *after)
    arrays = {"index": index.astype("<u4"), "values": weights.astype("<f4")}
    return build.along("resample", x, axis, length, window=Window(side, points), arrays=arrays)


def _resize(node: Node) -> View:
    x, options, shape = node.view(), node.attributes, node.shape()
    whole = node.graph.shapes[node.proto.input[0]]
    if node.graph.opset < 11:
        raise Unsupported("of opset 10")
    if options.get("keep_aspect_ratio_policy", b"stretch") != b"stretch":
        raise Unsupported("that keeps an aspect ratio")
    if options.get("coordinate_transformation_mode") == b"tf_crop_and_resize":
        raise Unsupported("that crops")
    axes = [axis % len(whole) for axis in options.get("axes", range(len(whole)))]
    if any(isinstance(size, Size) for size in node.sizes(3, "")):
        raise Unsupported("that needs a fixed length")
    given = node.constant(2, ())
    for at, axis in enumerate(axes):
        length = usual(shape[axis])
        scale = np.float32(given[at] if len(given) else length / whole[axis])
        if scale == 1:
            continue
        if length == whole[axis]:
            raise Unsupported("whose scale does not change the length")
        if scale < 1 and options.get("antialias"):
            raise Unsupported("with antialiasing")
        node.across(axis)
        side = int(x.shape[axis])
        index, weights = _points(node, side, _places(node, side, length, scale))
        x = x.in_memory(node.build, partial(_resample, node, index, weights, axis))
    return x


OPERATORS: dict[str, Lowering] = {"Resize": _resize}
