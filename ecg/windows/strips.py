"""A strip: some seconds of one or more leads, and below them a row of hand-made features.

The features ride in the input array, so that a model of strips has one input like any other. The
cut "record" is a strip that holds a whole short record, repeated until the strip is full.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.ecg.front import Front
from leanbeat.ecg.records import MAX_FS_HZ, MIN_FS_HZ, Recording, rate_refusal
from leanbeat.ecg.windows import hrv, record_features
from leanbeat.ecg.windows.cut import InputRecipe, cut_windows

FEATURES = (*hrv.FEATURES, "age", "sex")  # they open the last row, and zeros fill it up
LEAST_RECORD_S = 5
_RHYTHM_LEADS = ("ii", "mlii")
_BAND_HZ = (0.6, 40)
_MOST_HEIGHTS = 4  # of the usual QRS complex. Beyond that, an artefact is clipped.


def feature_count(recipe: InputRecipe) -> int:
    return record_features.COUNT if recipe.cut == "record" else len(FEATURES)


def strip_samples(fs_hz: float, recipe: InputRecipe) -> int:
    """A strip's length in a recording at this rate."""
    if not MIN_FS_HZ <= fs_hz <= MAX_FS_HZ:
        raise rate_refusal(fs_hz)
    return round(recipe.samples * fs_hz / recipe.fs_hz)


def strip_starts(recording: Recording, recipe: InputRecipe) -> list[int]:
    """One strip after another. The last ends with the recording, so it may overlap."""
    length, total = strip_samples(recording.fs_hz, recipe), recording.signals_mv.shape[1]
    seconds = total / recording.fs_hz
    if recipe.cut == "record" and seconds < LEAST_RECORD_S:
        raise InputError(f"the recording lasts {seconds:.1f} s: give {LEAST_RECORD_S} s or more")
    if recipe.cut == "strip" and 2 * total < length:
        raise InputError(
            f"the recording lasts {seconds:.1f} s, which is under half a strip: "
            f"give {length / recording.fs_hz:g} s or more"
        )
    return [*range(0, total - length, length), max(0, total - length)]


def _at_rate(samples: np.ndarray, fs_hz: float, wanted_hz: float) -> np.ndarray:
    whole = InputRecipe(wanted_hz, int(len(samples) * wanted_hz / fs_hz), 0, scaling="millivolts")
    return cut_windows(samples, fs_hz, np.zeros(1), whole)[0, 0].astype(np.float64)


def _whole_record(raw: np.ndarray, fs_hz: float, recipe: InputRecipe) -> np.ndarray:
    """Its usual QRS complex is turned upright and scaled to 1: a hand-held lead may be reversed."""
    rate_hz = record_features.FS_HZ
    samples = record_features.band(_at_rate(raw, fs_hz, rate_hz), *_BAND_HZ)
    peaks = np.round(Front(fs_hz, InputRecipe()).whole(raw).beats * rate_hz / fs_hz).astype(int)
    height_mv = float(np.percentile(np.abs(samples), 99))
    if len(peaks):
        peaks = record_features.aligned(samples, peaks)
        height_mv = float(np.median(samples[peaks.clip(0, len(samples) - 1)]))
    samples = (samples / (height_mv or 1)).clip(-_MOST_HEIGHTS, _MOST_HEIGHTS)
    strip = np.zeros(recipe.shape, np.float32)
    strip[0] = np.resize(_at_rate(samples, rate_hz, recipe.fs_hz), recipe.samples)
    features = record_features.record_features(samples, peaks, abs(height_mv))
    strip[1, : len(features)] = features
    return strip


def cut_strip(recording: Recording, start: int, recipe: InputRecipe) -> np.ndarray:
    """float32 (leads + 1, samples). It depends on nothing outside the strip."""
    fs_hz, person = recording.fs_hz, recording.person
    signals = recording.signals_mv[:, start : start + strip_samples(fs_hz, recipe)]
    if recipe.cut == "record":
        strip_starts(replace(recording, signals_mv=signals), recipe)  # which checks the length
        return _whole_record(signals[0], fs_hz, recipe)
    names = [lead.strip().casefold() for lead in recording.leads]
    rhythm = signals[next((i for i, name in enumerate(names) if name in _RHYTHM_LEADS), 0)]
    strip = np.zeros(recipe.shape, np.float32)
    strip[:-1] = [cut_windows(lead.copy(), fs_hz, np.zeros(1), recipe)[0, 0] for lead in signals]
    variability = hrv.hrv_features(hrv.detect_peaks_s(rhythm, fs_hz), len(rhythm) / fs_hz)
    strip[-1, : len(FEATURES)] = *variability, person.age, person.sex
    return strip
