"""What a network's output means: one class, several labels, or values.

Each kind says how its output becomes a decision, and how that is scored. Any of them may run along
a time axis, and a network may have several. Inside leanbeat a batch of outputs is always `rows`:
float32 (windows, size), with each output flattened and one after the other.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from leanbeat.ecg.metrics import scores

Shape = tuple[int, ...]  # for one window

_VALUE_STRATA = 8


def join_outputs(arrays: Sequence[np.ndarray], windows: int) -> np.ndarray:
    """A network's outputs for a batch, as rows."""
    rows = [array.reshape(windows, -1) for array in arrays]
    return rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)


def _columns(rows: Any, widths: Sequence[int]) -> list[Any]:
    ends = np.cumsum(widths).tolist()
    return [rows[:, end - width : end] for end, width in zip(ends, widths, strict=True)]


def split_outputs(rows: Any, shapes: Sequence[Shape]) -> Any:
    """Rows, an array or a tensor, in the network's own shape: a tuple if it has several outputs."""
    if len(shapes) == 1:
        return rows.reshape(len(rows), *shapes[0])
    parts = _columns(rows, [math.prod(shape) for shape in shapes])
    return tuple(p.reshape(len(rows), *shape) for p, shape in zip(parts, shapes, strict=True))


class Output(ABC):
    """`labels` here are what `decide` gives and `Beats.labels` holds: the truth, of any kind."""

    kind: ClassVar[str]

    @property
    @abstractmethod
    def parts(self) -> tuple[Part, ...]:
        """One for each tensor that the network gives."""

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(part.shape for part in self.parts)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def one_class(self) -> bool:
        """Whether it is that of a plain classifier: a score for each class, one class a window."""
        return False

    def rows_by_part(self, rows: Any) -> list[Any]:
        return _columns(rows, [part.size for part in self.parts])

    def labels_by_part(self, labels: np.ndarray) -> list[np.ndarray]:
        return [labels]

    def of_logits(self) -> Output:
        """The same, without any softmax or sigmoid at its end."""
        return of_parts([replace(part, probabilities=False) for part in self.parts])

    @abstractmethod
    def decide(self, rows: np.ndarray) -> np.ndarray:
        """What the network says of each window."""

    @abstractmethod
    def agreement(self, rows: np.ndarray, reference: np.ndarray) -> float:
        """The share of decisions that are the same, or for values the share of variance."""

    @abstractmethod
    def score(self, labels: np.ndarray, rows: np.ndarray) -> dict[str, Any]:
        """`headline` names the main figure."""

    @abstractmethod
    def strata(self, labels: np.ndarray) -> np.ndarray:
        """(windows, groups) of truth values. A sample must cover every group, however rare."""


@dataclass(frozen=True)
class Part(Output):
    """One tensor."""

    shape: Shape
    names: tuple[str, ...] = ()  # of its classes or labels
    axis: int | None = 0  # of `shape`, along which they lie; None where there is a single logit
    probabilities: bool = False  # whether it ends in a softmax or a sigmoid

    def __post_init__(self) -> None:
        if min(self.shape, default=1) < 1 or self.axis not in (None, *range(len(self.shape))):
            raise ValueError(f"an output of shape {self.shape} has no axis {self.axis}")

    @property
    def parts(self) -> tuple[Part, ...]:
        return (self,)

    @property
    def width(self) -> int:
        """The numbers that make one decision."""
        return 1 if self.axis is None else self.shape[self.axis]

    @property
    def steps(self) -> int:
        """The decisions in a window: one, or one for each sample or segment."""
        return self.size // self.width

    def by_step(self, rows: Any) -> Any:
        """(windows x steps, width), of an array or a tensor."""
        after = 1 if self.axis is None else math.prod(self.shape[self.axis + 1 :])
        return rows.reshape(-1, self.width, after).swapaxes(1, 2).reshape(-1, self.width)

    @property
    def label_columns(self) -> int:
        return self.size

    @abstractmethod
    def as_labels(self, columns: np.ndarray) -> np.ndarray:
        """From (windows, label_columns) numbers of any type."""

    @abstractmethod
    def __str__(self) -> str:
        """In words, for the user."""


@dataclass(frozen=True)
class _Decision(Part):
    """What classes and labels share."""

    def _positive(self, rows: np.ndarray) -> np.ndarray:
        return self.by_step(rows) > (0.5 if self.probabilities else 0)

    def _by_decision(self, labels: np.ndarray) -> np.ndarray:
        return labels.reshape(len(labels) * self.steps, -1)

    def agreement(self, rows: np.ndarray, reference: np.ndarray) -> float:
        return scores.agreement(*(self._by_decision(self.decide(r)) for r in (rows, reference)))

    def _completed(self, found: Mapping[str, Any], windows: int) -> dict[str, Any]:
        found = {**found, "beats": windows, "kind": self.kind, "headline": "macro_f1"}
        if self.steps > 1:
            found |= {"overlap": scores.overlap(found["per_class"]), "headline": "overlap"}
        return found

    def _described(self, what: str) -> str:
        each = f" for each of {self.steps:,} steps" if self.steps > 1 else ""
        return f"{what}{each}, as {'probabilities' if self.probabilities else 'logits'}"


@dataclass(frozen=True)
class Classes(_Decision):
    """One class out of `names`. A single logit stands for the second of two."""

    kind = "class"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.width > 1 and len(self.names) != self.width:
            raise ValueError(f"{len(self.names)} classes are named for {self.width} logits")

    @property
    def one_class(self) -> bool:
        return self.width > 1 and len(self.shape) == 1

    @property
    def label_columns(self) -> int:
        return self.steps

    def as_labels(self, columns: np.ndarray) -> np.ndarray:
        shape = (len(columns), self.steps) if self.steps > 1 else (len(columns),)
        return columns.reshape(shape).astype(np.int64)

    def decide(self, rows: np.ndarray) -> np.ndarray:
        chosen = self._positive(rows) if self.width == 1 else self.by_step(rows).argmax(axis=1)
        return self.as_labels(chosen.reshape(len(rows), self.steps))

    def _evidence(self, rows: np.ndarray) -> np.ndarray:
        """For each class, something that rises with its probability."""
        own = self.by_step(rows).astype(np.float64)
        if self.width == 1:
            return np.concatenate([-own, own], axis=1)
        return own if self.probabilities else own - np.logaddexp.reduce(own, axis=1)[:, None]

    def score(self, labels: np.ndarray, rows: np.ndarray) -> dict[str, Any]:
        truth = labels.ravel()
        found = scores.score(truth, self.decide(rows).ravel(), self.names)
        auroc = scores.auroc(truth[:, None] == np.arange(len(self.names)), self._evidence(rows))
        return self._completed({**found, "auroc": auroc}, len(rows))

    def strata(self, labels: np.ndarray) -> np.ndarray:
        by_window = labels.reshape(len(labels), self.steps)
        return np.stack([(by_window == n).any(axis=1) for n in range(len(self.names))], axis=1)

    def __str__(self) -> str:
        single = ", from a single score" if self.width == 1 else ""
        return self._described(f"one class of {len(self.names)}") + single


@dataclass(frozen=True)
class Labels(_Decision):
    """Any number of `names`, each with a logit of its own."""

    kind = "labels"

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.names) != self.width:
            raise ValueError(f"{len(self.names)} labels are named for {self.width} logits")

    def as_labels(self, columns: np.ndarray) -> np.ndarray:
        return columns.astype(bool)

    def decide(self, rows: np.ndarray) -> np.ndarray:
        return self._positive(rows).reshape(len(rows), self.size)

    def score(self, labels: np.ndarray, rows: np.ndarray) -> dict[str, Any]:
        truth = self._by_decision(labels)
        found = scores.score(truth, self._positive(rows), self.names)
        auroc = scores.auroc(truth, self.by_step(rows))
        return self._completed({**found, "auroc": auroc}, len(rows))

    def strata(self, labels: np.ndarray) -> np.ndarray:
        return np.asarray(labels.reshape(len(labels), self.steps, self.width).any(axis=1))

    def __str__(self) -> str:
        return self._described(f"any of {self.width} labels")


@dataclass(frozen=True)
class Values(Part):
    """Real numbers: a measurement, an embedding or a signal."""

    kind = "values"
    axis: int | None = None

    def as_labels(self, columns: np.ndarray) -> np.ndarray:
        return columns.astype(np.float32)

    def decide(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def agreement(self, rows: np.ndarray, reference: np.ndarray) -> float:
        return max(0.0, scores.value_errors(reference, rows)["r2"])

    def score(self, labels: np.ndarray, rows: np.ndarray) -> dict[str, Any]:
        named = {"beats": len(rows), "kind": self.kind, "headline": "mean_error"}
        return named | scores.value_errors(labels, rows)

    def strata(self, labels: np.ndarray) -> np.ndarray:
        """Equal stretches of the range of the windows' highest values, and of their lowest."""
        groups = []
        for extreme in (labels.max(axis=1), labels.min(axis=1)):
            edges = np.linspace(extreme.min(), extreme.max(), _VALUE_STRATA + 1)[1:-1]
            groups.append(np.digitize(extreme, edges)[:, None] == np.arange(_VALUE_STRATA))
        return groups[0] if self.size == 1 else np.concatenate(groups, axis=1)

    def __str__(self) -> str:
        return "one value" if self.size == 1 else f"values of shape {self.shape}"


@dataclass(frozen=True)
class Several(Output):
    """Their labels lie side by side in one float32 array, as their rows do."""

    kind = "several"
    each: tuple[Part, ...]

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.each

    def labels_by_part(self, labels: np.ndarray) -> list[np.ndarray]:
        columns = _columns(labels, [part.label_columns for part in self.each])
        return [part.as_labels(own) for part, own in zip(self.each, columns, strict=True)]

    def decide(self, rows: np.ndarray) -> np.ndarray:
        pairs = zip(self.each, self.rows_by_part(rows), strict=True)
        return join_labels([part.decide(own) for part, own in pairs])

    def agreement(self, rows: np.ndarray, reference: np.ndarray) -> float:
        both = zip(self.each, self.rows_by_part(rows), self.rows_by_part(reference), strict=True)
        return min(part.agreement(own, wanted) for part, own, wanted in both)

    def score(self, labels: np.ndarray, rows: np.ndarray) -> dict[str, Any]:
        both = zip(self.each, self.labels_by_part(labels), self.rows_by_part(rows), strict=True)
        found = [part.score(truth, own) for part, truth, own in both]
        return found[0] | {"outputs": found}

    def strata(self, labels: np.ndarray) -> np.ndarray:
        pairs = zip(self.each, self.labels_by_part(labels), strict=True)
        return np.concatenate([part.strata(own) for part, own in pairs], axis=1)

    def __str__(self) -> str:
        return "; then ".join(map(str, self.each))


KINDS: dict[str, type[Part]] = {kind.kind: kind for kind in (Classes, Labels, Values)}


def of_parts(parts: Sequence[Part]) -> Output:
    return parts[0] if len(parts) == 1 else Several(tuple(parts))


def join_labels(labels: Sequence[np.ndarray]) -> np.ndarray:
    """Those of each of a network's outputs, as one array."""
    if len(labels) == 1:
        return labels[0]
    return np.concatenate([own.reshape(len(own), -1) for own in labels], axis=1, dtype=np.float32)


def plain_output(names: tuple[str, ...], multi_label: bool, softmax: bool = False) -> Part:
    """A score for each of `names`, once for a window."""
    return (Labels if multi_label else Classes)((len(names),), names, 0, softmax)
