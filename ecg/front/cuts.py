"""A model's input recipe, as the front end takes it."""

from __future__ import annotations

import ctypes

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.ecg.aami import aami_class
from leanbeat.ecg.card import Card
from leanbeat.ecg.windows.cut import MIN_SAMPLES, InputRecipe

FS_HZ = 360  # inside the front end
_TAPS = 48
_KINDS = ("wearer", "peak", "midpoints", "resampled", "wearer-2")
_SCALINGS = ("z-score", "min-max")
_MOST_BEFORE_S, _MOST_AFTER_S = 1.0, 0.6  # of a window about a peak: what the front end keeps
_LEAST_HZ = 45
_DENOISED_HZ = 45  # about where the wavelet recipes cut off


class Cut(ctypes.Structure):
    """lb_cut"""

    _fields_ = [
        *((name, ctypes.c_int) for name in ("kind", "scaling", "samples", "before")),
        ("ticks", ctypes.c_float),
        ("taps", ctypes.c_float * _TAPS),
    ]


def cut_refusal(recipe: InputRecipe) -> str | None:
    """Why the front end cannot cut such windows, if it cannot."""
    before_s, after_s = np.array([recipe.before, recipe.samples - recipe.before]) / recipe.fs_hz
    if recipe.cut == "given":
        return "takes windows that were cut elsewhere"
    if recipe.cut not in _KINDS:
        return f"labels {recipe.unit}s, and not beats"
    if recipe.signals > 1:
        return "takes several leads"
    if recipe.scaling not in _SCALINGS:
        return "needs to know the gain"
    if recipe.fs_hz < _LEAST_HZ:
        return f"takes beats at under {_LEAST_HZ} Hz"
    if recipe.cut == "midpoints" and min(before_s, after_s) * recipe.fs_hz < MIN_SAMPLES // 2:
        return "has its peak at the edge of its window"
    if recipe.cut == "peak" and (before_s > _MOST_BEFORE_S or after_s > _MOST_AFTER_S):
        return f"takes over {_MOST_BEFORE_S:g} s before a beat or {_MOST_AFTER_S:g} s after it"
    return None


def cut_for(recipe: InputRecipe) -> Cut:
    if why := cut_refusal(recipe):
        raise InputError(f"the model {why}, so it cannot follow a beat detector: use beatnet")
    edge_hz = min(recipe.fs_hz / 2, _DENOISED_HZ if recipe.denoise else FS_HZ / 2)
    taps = np.sinc((np.arange(_TAPS - 1) - (_TAPS // 2 - 1)) * 2 * edge_hz / FS_HZ)
    taps *= np.kaiser(_TAPS - 1, 3)
    return Cut(
        _KINDS.index(recipe.cut),
        _SCALINGS.index(recipe.scaling),
        recipe.samples,
        recipe.before,
        FS_HZ / recipe.fs_hz,
        tuple(np.round(taps / taps.sum(), 6)),
    )


def refusal(card: Card | None) -> str | None:
    """Why a model cannot sit behind the front end, if it cannot."""
    if card is None:
        return "does not say how its beats are cut"
    if why := cut_refusal(card.input):
        return why
    if not card.output.one_class:
        return "does not give a score for each type of beat"
    return None if all(map(aami_class, card.classes)) else "has classes that are no types of beat"


def beat_labels(card: Card) -> list[str]:
    """The AAMI class of each of the model's outputs."""
    return [str(aami_class(name)) for name in card.classes]
