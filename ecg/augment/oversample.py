"""Borderline-SMOTE for the rare classes. Only ever give it the training side of a split."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leanbeat.ecg.beats import Beats, join

SYNTHETIC = -1  # in place of the record and the position of a beat that was made up
_NEIGHBOURS, _BORDER_NEIGHBOURS = 5, 10


def oversample(train: Beats, rare: Sequence[str], count: int, seed: int) -> Beats:
    """`train`, and new beats until each `rare` class has `count`.

    A class stays as it is if it has too few beats to interpolate, or none on a border.
    """
    from imblearn.over_sampling import BorderlineSMOTE

    short = {
        label: count
        for label, (name, has) in enumerate(train.counts().items())
        if name in rare and _NEIGHBOURS < has < count and has < len(train) - _BORDER_NEIGHBOURS
    }
    if not short:
        return train
    sampler = BorderlineSMOTE(
        sampling_strategy=short,
        k_neighbors=_NEIGHBOURS,
        m_neighbors=_BORDER_NEIGHBOURS,
        random_state=seed,
    )
    rows, labels = sampler.fit_resample(train.windows.reshape(len(train), -1), train.labels)
    windows = rows[len(train) :].reshape(-1, *train.windows.shape[1:])
    nowhere = np.full(len(windows), SYNTHETIC)
    new = replace(
        train, windows=windows, labels=labels[len(train) :], records=nowhere, samples=nowhere
    )
    return join([train, new])
