"""Labelled windows: beats, or the slices or strips that some models take in their place."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

ARRAYS = ("windows", "labels", "records", "samples")
OWN = "own"  # the source of the user's own data, and the task of a model that has only such


@dataclass(frozen=True)
class Beats:
    windows: np.ndarray  # float32 (beats, leads, samples)
    labels: np.ndarray  # indices into `classes`, or a row of truth values where several may hold
    records: np.ndarray  # the number of each beat's record
    samples: np.ndarray  # where in that record it lies
    classes: tuple[str, ...]
    source: str = "mitdb"  # the database's short name, OWN or "simulated"
    # A slice's length in its record. A slice that starts at no multiple of this overlaps two that
    # do, and is only there to be trained on.
    slice_samples: int = 0

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, which: np.ndarray | slice) -> Beats:
        return replace(self, **{name: getattr(self, name)[which] for name in ARRAYS})

    @property
    def simulated(self) -> bool:
        return self.source == "simulated"

    @property
    def multi_label(self) -> bool:
        return self.labels.ndim == 2

    def having(self, label: int) -> Beats:
        return self[self.labels[:, label] if self.multi_label else self.labels == label]

    def counts(self) -> dict[str, int]:
        if self.multi_label:
            totals = self.labels.sum(axis=0)
        else:
            totals = np.bincount(self.labels, minlength=len(self.classes))
        return dict(zip(self.classes, totals.tolist(), strict=True))

    def spread(self, count: int) -> Beats:
        """At most `count` beats, evenly spaced, so from every record."""
        return self[np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)]

    def balanced(self, count: int) -> Beats:
        """At most about `count` beats, as many of each class as of any other."""
        classes = [label for label, beats in enumerate(self.counts().values()) if beats]
        return join(self.having(label).spread(max(1, count // len(classes))) for label in classes)


def join(parts: Iterable[Beats]) -> Beats:
    parts = list(parts)
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in ARRAYS
    }
    return replace(parts[0], **arrays)
