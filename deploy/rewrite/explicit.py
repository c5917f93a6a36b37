"""Writing out what a file leaves to the runtime, where runtimes and quantisers get it wrong."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import onnx
from onnx import helper, numpy_helper

from leanbeat.base.errors import InputError
from leanbeat.deploy.constants import attributes, is_standard
from leanbeat.deploy.rewrite.draft import Draft, set_attributes
from leanbeat.deploy.shapes import reaches, same_padding, sides_of

_WEIGHTED = ("Conv", "ConvTranspose", "Gemm", "MatMul")


def fix_free_axes(model: onnx.ModelProto, shapes: Sequence[Sequence[int]]) -> None:
    """All but the batch axis."""
    stored = {tensor.name for tensor in model.graph.initializer}
    inputs = [value for value in model.graph.input if value.name not in stored]
    declared = [sides_of(value)[1:] for value in inputs]
    if list(map(len, declared)) != list(map(len, shapes)) or any(
        own not in (0, given)
        for sides, shape in zip(declared, shapes, strict=True)
        for own, given in zip(sides, shape, strict=True)
    ):
        taken = " and ".join(str(tuple(side or "any" for side in own)) for own in declared)
        given = " and ".join(str(tuple(shape)) for shape in shapes)
        raise InputError(f"the model takes windows of shape {taken}, not {given}: give that shape")
    for value, shape in zip(inputs, shapes, strict=True):
        for side, size in zip(value.type.tensor_type.shape.dim[1:], shape, strict=True):
            side.dim_value = size


def _is_bare_squeeze(node: onnx.NodeProto) -> bool:
    return node.op_type == "Squeeze" and not any(node.input[1:]) and not node.attribute


def trips_runtime(node: onnx.NodeProto) -> bool:
    options = attributes(node) if node.op_type == "Conv" else {}
    dilated = max(options.get("dilations", [1])) > 1
    same = options.get("auto_pad", b"").startswith(b"SAME")
    return (dilated and same) or node.op_type == "Erfc" or _is_bare_squeeze(node)


def spell_out_erfc(model: onnx.ModelProto) -> None:
    """tf2onnx leaves this in Keras's GELU, although ONNX has no such operator."""
    for index, node in reversed(list(enumerate(model.graph.node))):
        if node.op_type == "Erfc" and is_standard(node):
            erf, one = f"{node.output[0]}#erf", f"{node.output[0]}#one"
            model.graph.initializer.append(numpy_helper.from_array(np.array(1, np.float32), one))
            difference = helper.make_node("Sub", [one, erf], node.output, f"{node.name}#sub")
            node.op_type, node.output[0] = "Erf", erf
            model.graph.node.insert(index + 1, difference)


def own_weights(draft: Draft) -> None:
    """Give each layer its own weights and bias: a quantiser scales them for that layer alone."""
    aliases: dict[str, str] = {}
    used: set[str] = set()
    for node in draft.nodes:
        for index, name in enumerate(node.input):
            node.input[index] = name = aliases.get(name, name)
            if node.op_type in _WEIGHTED and index and name in draft.constants:
                if name in used:
                    node.input[index] = draft.store(name, draft.constants[name])
                used.add(name)
        if node.op_type == "Identity" and node.input[0] in draft.constants:
            aliases[node.output[0]] = node.input[0]


def name_squeezed_axes(draft: Draft) -> None:
    """A Squeeze that names no axes would remove the batch axis too, from a batch of one."""
    for index, node in enumerate(draft.nodes):
        if not _is_bare_squeeze(node) or (shape := draft.shapes.get(node.input[0])) is None:
            continue
        if axes := [axis for axis, side in enumerate(shape) if side == 1]:
            draft.nodes[index] = draft.on_axes("Squeeze", node.input[0], node.output[0], axes)
        else:
            node.op_type = "Identity"
            del node.input[1:]


def write_out_padding(draft: Draft) -> None:
    """ONNX Runtime refuses a convolution that has both SAME padding and a dilation."""
    for node in draft.nodes:
        options = attributes(node) if node.op_type == "Conv" else {}
        mode = options.get("auto_pad", b"")
        if not mode.startswith(b"SAME") or not all(n in draft.shapes for n in node.input[:2]):
            continue
        sides, taps = (draft.shapes[name][2:] for name in node.input[:2])
        strides = options.get("strides", [1] * len(taps))
        if draft.free_length and max(strides) > 1:  # it depends on the length
            continue
        axes = zip(sides, strides, reaches(options, taps), strict=True)
        before, after = zip(*(same_padding(mode, *axis) for axis in axes), strict=True)
        set_attributes(node, auto_pad=None, pads=[*before, *after])
