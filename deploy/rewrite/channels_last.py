"""Keras's 1-D layers, which reach ONNX as 2-D ones of height 1 between transposes, made 1-D again.

Each such layer is rewritten on (batch, channels, samples). What only moves axes is noted and not
done, and elementwise steps stay in the layout of their input, so the transposes cancel. Every
tensor is still offered in its own layout, and those that nobody reads are dropped.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
import onnx
from onnx import helper

from leanbeat.deploy.constants import attributes, is_standard
from leanbeat.deploy.rewrite.draft import Draft, set_attributes

# For each axis of a tensor, which axis of the one that it stands for it is; None if its size is 1.
Axes: TypeAlias = tuple[int | None, ...]

_SLIDING = ("Conv", "ConvTranspose", "MaxPool", "AveragePool")
_RESHAPING = ("Identity", "Reshape", "Squeeze", "Unsqueeze")
_ELEMENTWISE = (
    *("Add", "Sub", "Mul", "Div", "Max", "Min", "Sum", "Pow", "Neg", "Abs", "Sqrt", "Exp", "Erf"),
    *("Relu", "LeakyRelu", "PRelu", "Elu", "Selu", "Gelu", "Clip", "Sigmoid", "Tanh", "Softplus"),
    *("HardSigmoid", "HardSwish"),
)
_BY_AXIS = ("kernel_shape", "strides", "dilations", "pads", "output_padding")


class _Alias(NamedTuple):
    tensor: str
    axes: Axes


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, side in enumerate(shape) if side != 1]


class _Rewriter:
    def __init__(self, draft: Draft) -> None:
        self.draft, self.shapes = draft, draft.shapes
        self.nodes: list[onnx.NodeProto] = []
        self.aliases: dict[str, _Alias] = {}
        self.convolved: set[str] = set()

    def _within(self, name: str, axes: Axes) -> Axes:
        return tuple(axis if axis in _long_axes(self.shapes[name]) else None for axis in axes)

    def _alias(self, name: str) -> _Alias:
        itself = _Alias(name, self._within(name, tuple(range(len(self.shapes[name])))))
        return self.aliases.get(name, itself)

    def _arranged(self, name: str, axes: Axes) -> str:
        """A tensor that holds `name` with its axes in this order."""
        draft, wanted = self.draft, self._within(name, axes)
        if name in draft.constants:
            array, order = draft.constants[name], [axis for axis in wanted if axis is not None]
            moved = np.moveaxis(array, order, range(len(order)))
            return draft.store(
                name, moved.reshape([1 if a is None else array.shape[a] for a in wanted])
            )
        tensor, own = self._alias(name)
        if (extra := len(own) - len(wanted)) > 0:
            dropped = [at for at, axis in enumerate(own) if axis is None][:extra]
            self.nodes.append(draft.on_axes("Squeeze", tensor, tensor := draft.name(name), dropped))
            own = tuple(axis for at, axis in enumerate(own) if at not in dropped)
        elif extra < 0:
            added = [at for at, axis in enumerate(wanted) if axis is None][extra:]
            self.nodes.append(draft.on_axes("Unsqueeze", tensor, tensor := draft.name(name), added))
            rest = iter(own)
            own = tuple(None if at in added else next(rest) for at in range(len(wanted)))
        if own != wanted:
            units = (at for at, axis in enumerate(own) if axis is None)
            order = [next(units) if axis is None else own.index(axis) for axis in wanted]
            source, tensor = tensor, draft.name(name)
            self.nodes.append(helper.make_node("Transpose", [source], [tensor], tensor, perm=order))
        return tensor

    def _stand_in(self, name: str, tensor: str, axes: Axes) -> None:
        """Note that `tensor` holds `name`, and offer `name` itself to whoever needs it."""
        self.aliases[name] = _Alias(tensor, self._within(name, axes))
        whole = self._arranged(name, tuple(range(len(self.shapes[name]))))
        if whole == tensor:
            self.nodes.append(helper.make_node("Identity", [whole], [name], self.draft.name(name)))
        else:
            self.nodes[-1].output[0] = name

    def _emit(self, node: onnx.NodeProto, inputs: list[str], axes: Axes) -> None:
        name = node.output[0]
        node.input[: len(inputs)], node.output[0] = inputs, self.draft.name(name)
        self.nodes.append(node)
        self._stand_in(name, node.output[0], axes)

    def _move_axes(self, node: onnx.NodeProto) -> bool:
        before, after = self.shapes[node.input[0]], self.shapes[node.output[0]]
        old, new = _long_axes(before), _long_axes(after)
        if node.op_type == "Transpose":
            order = attributes(node).get("perm", range(len(before))[::-1])
            old = [order[axis] for axis in new]
        if [before[axis] for axis in old] != [after[axis] for axis in new]:
            return False
        moved: dict[int | None, int] = dict(zip(old, new, strict=True))
        tensor, axes = self._alias(node.input[0])
        self._stand_in(node.output[0], tensor, tuple(map(moved.get, axes)))
        return True

    def _slide(self, node: onnx.NodeProto) -> bool:
        along = long_axis(self.draft, node)
        if along is None:
            return False
        inputs, options = [self._arranged(node.input[0], (0, 1, along))], attributes(node)
        if node.op_type.startswith("Conv"):
            weights = self.draft.constants[node.input[1]].squeeze(5 - along)
            inputs.append(self.draft.store(node.input[1], weights))
        set_attributes(node, **{k: v[along - 2 :: 2] for k, v in options.items() if k in _BY_AXIS})
        self._emit(node, inputs, (0, 1, along))
        if node.op_type == "Conv":
            self.convolved.add(node.output[0])
        return True

    def _stay(self, node: onnx.NodeProto) -> bool:
        """Do a step in the layout that one of its inputs has, if that has room for the result."""
        shape, inputs = self.shapes[node.output[0]], list(node.input)
        frames = [
            self.aliases[name].axes
            for name in inputs
            if name in self.aliases and len(self.shapes[name]) == len(shape)
        ]
        axes = next((own for own in frames if set(own) >= set(_long_axes(shape))), None)
        if axes is None:
            return False
        if node.op_type == "Concat":
            if (axis := attributes(node)["axis"] % len(shape)) not in axes:
                return False
            set_attributes(node, axis=axes.index(axis))
        elif node.op_type == "BatchNormalization":
            if axes[1:2] != (1,):
                return False
            del inputs[1:]
        for index, name in enumerate(inputs):
            if name and self.shapes[name]:  # a scalar fits any layout
                missing = len(shape) - len(self.shapes[name])
                own = tuple(None if axis is None else axis - missing for axis in axes)
                inputs[index] = self._arranged(name, own)
        self._emit(node, inputs, axes)
        return True

    def _rewritten(self, node: onnx.NodeProto) -> bool:
        names = filter(None, (*node.input, *node.output))
        if (
            not is_standard(node)
            or len(node.output) > 1
            or any(n not in self.shapes for n in names)
        ):
            return False
        if node.op_type in _SLIDING:
            return self._slide(node)
        if node.op_type in ("Transpose", *_RESHAPING):
            return node.input[0] not in self.draft.constants and self._move_axes(node)
        return node.op_type in (*_ELEMENTWISE, "Concat", "BatchNormalization") and self._stay(node)

    def take(self, node: onnx.NodeProto) -> None:
        if not self._rewritten(node):
            self.nodes.append(node)


def long_axis(draft: Draft, node: onnx.NodeProto) -> int | None:
    """The axis along which a 2-D convolution or pooling slides, if it has only one."""
    if node.op_type not in _SLIDING or "output_shape" in attributes(node):
        return None
    before, after = (draft.shapes.get(name, ()) for name in (node.input[0], node.output[0]))
    weighted = node.op_type.startswith("Conv")
    if len(before) != 4 or len(after) != 4 or (weighted and node.input[1] not in draft.constants):
        return None
    taps = draft.shapes[node.input[1]][2:] if weighted else attributes(node)["kernel_shape"]
    pads = attributes(node).get("pads", [0] * 4)
    for flat in (2, 3):
        if before[flat] == after[flat] == taps[flat - 2] == 1 and not any(pads[flat - 2 :: 2]):
            return 5 - flat
    return None


def to_one_dimension(draft: Draft) -> set[str]:
    """Returns the outputs of the convolutions that it has made."""
    if not any(long_axis(draft, node) for node in draft.nodes):
        return set()
    rewriter = _Rewriter(draft)
    for node in draft.nodes:
        rewriter.take(node)
    draft.nodes = rewriter.nodes
    return rewriter.convolved
