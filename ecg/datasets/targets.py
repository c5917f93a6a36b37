"""The user's `y`: which kind of output it implies, and its conversion to that kind's labels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.ecg.outputs import Classes, Labels, Part, Shape, Values

Names = tuple[str, ...]

_MOST_LABELS = 64  # a longer axis is taken for time, or for an embedding


def listed(names: list[str] | Names) -> str:
    return ", ".join(names[:8]) + ", ..." * (len(names) > 8)


def number(text: str) -> float | None:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def _texts(values: np.ndarray) -> list[str]:
    own = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.tolist())
    # An array can hold half of a surrogate pair.
    return [text.strip().encode(errors="replace").decode() for text in own]


def as_numbers(y: np.ndarray) -> np.ndarray | None:
    """None if some are names."""
    if y.dtype.kind in "biuf":
        return y
    distinct, places = np.unique(y, return_inverse=True)
    found = [number(text) for text in _texts(distinct)]
    return None if None in found else np.array(found)[places].reshape(y.shape)


def label_text(labels: np.ndarray, source: object) -> np.ndarray:
    """2, 2.0 and 2.000e+00 are one label."""
    distinct, places = np.unique(
        labels.astype(int) if labels.dtype == bool else labels, False, True
    )
    places, names = places.reshape(labels.shape), []
    for index, text in enumerate(_texts(distinct)):
        value = number(text)
        if not text or (value is not None and not (math.isfinite(value) and value % 1 == 0)):
            raise InputError(
                f"window {np.argwhere(places == index)[0, 0] + 1} of {source} has the label "
                f"{text!r}, and a class is a name or a whole number: in a table, put it in the "
                "last column, and give every row the same length"
            )
        names.append(text if value is None else str(int(value)))
    return np.array(names)[places]


def _is_binary(y: np.ndarray | None) -> bool:
    return y is not None and bool(((y == 0) | (y == 1)).all())


def _is_one_hot(y: np.ndarray | None, axis: int) -> bool:
    return y is not None and y.shape[axis] > 1 and _is_binary(y) and bool((y.sum(axis) == 1).all())


def class_text(y: np.ndarray, source: object) -> np.ndarray:
    """The class of each window, from names, numbers or one-hot rows."""
    if y.ndim == 2 and _is_one_hot(as_numbers(y), 1):
        y = y.astype(float).argmax(axis=1)
    if y[0].size != 1:
        raise InputError(
            f"{source} has labels of shape {y.shape}, and this model gives a window one class: "
            "give one for each window, or use a network of your own"
        )
    return label_text(y.ravel(), source)


@dataclass(frozen=True)
class Seen:
    """What can be told of a network's output by running it."""

    shape: Shape
    softmax_axis: int | None = None
    sigmoid: bool = False

    @staticmethod
    def of(outputs: np.ndarray, sigmoid: bool | None = None) -> Seen:
        """From a batch of outputs. Unless `sigmoid` is known, it is that they lie in 0 to 1."""
        shape, bounded = outputs.shape[1:], bool(((outputs >= 0) & (outputs <= 1)).all())
        for axis, side in enumerate(shape):
            if bounded and side > 1 and np.allclose(outputs.sum(axis + 1), 1, atol=1e-4):
                return Seen(shape, axis)
        return Seen(shape, None, bounded if sigmoid is None else sigmoid)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def class_axis(self, count: int | None = None) -> int | None:
        """Along which `count` classes or labels lie; else the shortest, since time is longer."""
        if self.softmax_axis is not None:
            return self.softmax_axis
        axes = [axis for axis, side in enumerate(self.shape) if side > 1]
        fitting = [axis for axis in axes if self.shape[axis] == count]
        return min(fitting or axes, key=lambda axis: self.shape[axis], default=None)

    def holds_one_hot(self, y: np.ndarray) -> bool:
        axis, numbers = self.class_axis(), as_numbers(y)
        if axis is None or numbers is None or y[0].size != self.size or self.sigmoid:
            return False
        return _is_one_hot(numbers.reshape(len(y), *self.shape), axis + 1)


def kind_of(seen: Seen, y: np.ndarray | None, named: int = 0) -> str:
    """`named` is how many classes or labels have been given names."""
    short = seen.size <= _MOST_LABELS or seen.size == named
    if y is None:
        if seen.softmax_axis is not None or (seen.size == 1 and (seen.sigmoid or named)):
            return Classes.kind
        if len(seen.shape) == 1 and seen.size > 1 and short:
            return Labels.kind if seen.sigmoid else Classes.kind
        return Values.kind
    numbers = as_numbers(y)
    if numbers is None or y[0].size < seen.size or seen.holds_one_hot(y):
        return Classes.kind
    if seen.size == 1:
        two = len(np.unique(numbers)) == 2 and not (numbers % 1).any()
        return Classes.kind if two or _is_binary(numbers) else Values.kind
    if not _is_binary(numbers):
        return Values.kind
    return Labels.kind if short or max(seen.shape) < seen.size else Classes.kind


def axis_of(seen: Seen, kind: str, y: np.ndarray | None, named: int = 0) -> int | None:
    """Along which its classes or labels lie. None for a single logit, or one for each step."""
    if kind == Classes.kind and y is not None and not seen.holds_one_hot(y):
        count = seen.size // y[0].size
        numbers = as_numbers(y)
        if count == 1 and not (numbers is not None and y.ndim == 2 and _is_one_hot(numbers, 1)):
            return None
        return seen.class_axis(count)
    return seen.class_axis(named)


def _class_numbers(text: np.ndarray, classes: Names, own: Names, source: object) -> np.ndarray:
    """A label is a class's name, or else its place from 0. `own` are the data's names for those."""
    distinct, places = np.unique(text, return_inverse=True)
    names = distinct.tolist()
    if own and not set(names) <= set(own):
        by_number = {str(index): name for index, name in enumerate(own)}
        names = [by_number.get(name, name) for name in names]
    by_name = {name: index for index, name in enumerate(classes)}
    by_place = {str(index): index for index in range(len(classes))}
    known = by_place if len(by_place.keys() & names) > len(by_name.keys() & names) else by_name
    if strangers := [name for name in names if name not in known]:
        raise InputError(
            f"{source} has labels that the model does not have ({listed(strangers)}): its "
            f"classes are {listed(classes)}, or 0 to {len(classes) - 1} by number. Leave those "
            "windows out, or label them anew"
        )
    return np.array([known[name] for name in names], np.int64)[places]


def _in_shape(y: np.ndarray, part: Part, source: object) -> np.ndarray:
    """As rows. The axes of `y` must be the output's, so that none is taken for another."""
    numbers = as_numbers(y)
    sides, wanted = ([side for side in own if side > 1] for own in (y.shape[1:], part.shape))
    if numbers is None or sides != wanted:
        given = "names" if numbers is None else f"of shape {y.shape}"
        raise InputError(
            f"the labels of {source} are {given}, and the model gives {part}: give numbers of "
            f"shape {(len(y), *part.shape)}, or say what its output means with --output"
        )
    with np.errstate(over="ignore"):
        rows = numbers.reshape(len(y), -1).astype(np.float32)
    if len(bad := np.flatnonzero(~np.isfinite(rows).all(axis=1))):
        raise InputError(
            f"the labels of {source} have NaN or infinity for {len(bad)} windows, first for window "
            f"{bad[0] + 1}: leave those out"
        )
    return rows


def labels_for(part: Part, y: np.ndarray, own_names: Names, source: object) -> np.ndarray:
    """`y`, as `part.decide` would give it. `own_names` are those that come with the data."""
    if isinstance(part, Classes):
        if y[0].size == part.steps:
            text = label_text(y, source)
        elif part.steps == 1:
            text = class_text(y, source)
        else:
            by_step = part.by_step(_in_shape(y, part, source))
            if not _is_one_hot(by_step, 1):
                raise InputError(f"the labels of {source} are not one class a step: use --output")
            text = label_text(by_step.argmax(axis=1), source)
        numbers = _class_numbers(text.ravel(), part.names, own_names, source)
        return part.as_labels(numbers.reshape(len(y), part.steps))
    rows = _in_shape(y, part, source)
    if isinstance(part, Labels) and not _is_binary(rows):
        raise InputError(
            f"the labels of {source} are not all 0 or 1, and the model gives {part}: give a 0 or "
            "a 1 for each, or use --output values"
        )
    by_step = part.by_step(rows)
    if isinstance(part, Labels) and sorted(own_names) == sorted(part.names):
        by_step = by_step[:, [own_names.index(name) for name in part.names]]
    return part.as_labels(by_step.reshape(rows.shape))
