"""A strip: some seconds of one or more leads, and below them a row of hand-made features.

The features ride in the input array, so that a model of strips has one input like any other.
"""

from __future__ import annotations

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.ecg.records import MAX_FS_HZ, MIN_FS_HZ, Recording, rate_refusal
from leanbeat.ecg.windows import hrv
from leanbeat.ecg.windows.cut import InputRecipe, cut_windows

FEATURES = (*hrv.FEATURES, "age", "sex")  # they open the last row, and zeros fill it up
_RHYTHM_LEADS = ("ii", "mlii")


def strip_samples(fs_hz: float, recipe: InputRecipe) -> int:
    """A strip's length in a recording at this rate."""
    if not MIN_FS_HZ <= fs_hz <= MAX_FS_HZ:
        raise rate_refusal(fs_hz)
    return round(recipe.samples * fs_hz / recipe.fs_hz)


def strip_starts(recording: Recording, recipe: InputRecipe) -> list[int]:
    """One strip after another. The last ends with the recording, so it may overlap."""
    length, total = strip_samples(recording.fs_hz, recipe), recording.signals_mv.shape[1]
    if 2 * total < length:
        raise InputError(
            f"the recording lasts {total / recording.fs_hz:.1f} s, which is under half a strip: "
            f"give {length / recording.fs_hz:g} s or more"
        )
    return [*range(0, total - length, length), max(0, total - length)]


def cut_strip(recording: Recording, start: int, recipe: InputRecipe) -> np.ndarray:
    """float32 (leads + 1, samples). It depends on nothing outside the strip."""
    fs_hz, person = recording.fs_hz, recording.person
    signals = recording.signals_mv[:, start : start + strip_samples(fs_hz, recipe)]
    names = [lead.strip().casefold() for lead in recording.leads]
    rhythm = signals[next((i for i, name in enumerate(names) if name in _RHYTHM_LEADS), 0)]
    strip = np.zeros(recipe.shape, np.float32)
    strip[:-1] = [cut_windows(lead.copy(), fs_hz, np.zeros(1), recipe)[0, 0] for lead in signals]
    variability = hrv.hrv_features(hrv.detect_peaks_s(rhythm, fs_hz), len(rhythm) / fs_hz)
    strip[-1, : len(FEATURES)] = *variability, person.age, person.sex
    return strip
