"""Labelled windows: beats, or the slices or strips that some models take in their place."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from leanbeat.ecg.outputs import Output, plain_output

ARRAYS = ("windows", "labels", "records", "samples")
OWN = "own"  # the source of the user's own data, and the task of a model that has only such


@dataclass(frozen=True)
class Beats:
    windows: np.ndarray  # float32 (beats, leads, samples), or as their model lays them out
    labels: np.ndarray  # indices into `classes`, or whatever else `output.decide` gives
    records: np.ndarray  # the number of each beat's record
    samples: np.ndarray  # where in that record it lies
    classes: tuple[str, ...]
    source: str = "mitdb"  # the database's short name, OWN or "simulated"
    # A slice's length in its record. A slice that starts at no multiple of this overlaps two that
    # do, and is only there to be trained on.
    slice_samples: int = 0
    labelled_for: Output | None = None  # unless `labels` are one class a window, or several
    has_labels: bool = True  # if not, `labels` only holds their place
    targets: tuple[np.ndarray, ...] = ()  # the labels as the user gave them, for their own loss

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, which: np.ndarray | slice) -> Beats:
        arrays = {name: getattr(self, name)[which] for name in ARRAYS}
        return replace(self, **arrays, targets=tuple(own[which] for own in self.targets))

    @property
    def output(self) -> Output:
        """That of a model for these windows. Only a card knows if it gives probabilities."""
        return self.labelled_for or plain_output(self.classes, self.labels.ndim == 2)

    @property
    def labelled(self) -> bool:
        """Whether their labels are a truth to score against."""
        return self.has_labels and not self.simulated

    @property
    def simulated(self) -> bool:
        return self.source == "simulated"

    @property
    def multi_label(self) -> bool:
        return self.output.kind == "labels"

    def without_labels(self, output: Output) -> Beats:
        """For a model whose `output` their labels say nothing of."""
        labels = output.decide(np.zeros((len(self), output.size), np.float32))
        unlabelled = replace(self, labels=labels, targets=(), has_labels=False)
        return replace(unlabelled, classes=output.parts[0].names, labelled_for=output)

    def having(self, label: int) -> Beats:
        return self[self.output.strata(self.labels)[:, label]]

    def counts(self) -> dict[str, int]:
        """The windows that have each class. Of several outputs, `classes` are the first's."""
        totals = self.output.strata(self.labels).sum(axis=0)
        return dict(zip(self.classes, totals.tolist(), strict=False))

    def spread(self, count: int) -> Beats:
        """At most `count` beats, evenly spaced, so from every record."""
        return self[np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)]

    def balanced(self, count: int) -> Beats:
        """At most about `count` beats, as many of each class, or range of values, as of another."""
        groups = [group for group in self.output.strata(self.labels).T if group.any()]
        if not groups or not self.has_labels:
            return self.spread(count)
        return join(self[group].spread(max(1, count // len(groups))) for group in groups)


def join(parts: Iterable[Beats]) -> Beats:
    parts = list(parts)
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in ARRAYS
    }
    targets = zip(*(part.targets for part in parts), strict=False)
    return replace(parts[0], **arrays, targets=tuple(map(np.concatenate, targets)))
