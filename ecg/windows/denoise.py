"""Wavelet denoising of a whole record. It looks ahead, so a streaming engine cannot do it."""

from __future__ import annotations

import numpy as np
import pywt

from leanbeat.base.errors import InputError

LEVELS = 5
MAX_LEVELS = 16
RULES = ("universal", "sure", "bands")
_MAD_PER_SIGMA = 0.6745


def check_denoising(wavelet: str, levels: int, rule: str) -> None:
    if wavelet not in pywt.wavelist(kind="discrete"):
        raise InputError(
            f"unknown wavelet {wavelet!r}: use a discrete one from PyWavelets, such as sym8 or db6"
        )
    if rule not in RULES or levels not in range(1, MAX_LEVELS + 1):
        raise InputError(
            f"cannot denoise {levels} levels by the rule {rule!r}: "
            f"use 1 to {MAX_LEVELS} levels and one of {', '.join(RULES)}"
        )


def sure_threshold(coefficients: np.ndarray) -> float:
    """The soft threshold of least risk by Stein's unbiased estimate, for noise of variance 1."""
    squares, count = np.sort(coefficients**2), len(coefficients)
    below = np.arange(1, count + 1)
    risk = count - 2 * below + np.cumsum(squares) + (count - below) * squares
    return float(np.sqrt(squares[risk.argmin()]))


def denoise(
    signal: np.ndarray, wavelet: str, levels: int = LEVELS, rule: str = "universal"
) -> np.ndarray:
    """Soft-threshold the details, at the `universal` threshold or at each level's `sure` one.

    The rule `bands` thresholds nothing: it drops the two finest details and the approximation.
    """
    levels = min(levels, pywt.dwt_max_level(len(signal), wavelet))
    if levels < 1:
        return signal
    approximation, *details = pywt.wavedec(signal, wavelet, level=levels)
    sigma = np.median(np.abs(details[-1])) / _MAD_PER_SIGMA
    if rule == "bands":
        kept = [0 * approximation, *details[:-2], *(0 * detail for detail in details[-2:])]
    elif sigma == 0:
        return signal
    else:
        universal = np.sqrt(2 * np.log(len(signal)))
        limits = [sure_threshold(d / sigma) if rule == "sure" else universal for d in details]
        kept = [approximation] + [
            pywt.threshold(detail, sigma * limit, mode="soft") if limit else detail
            for detail, limit in zip(details, limits, strict=True)
        ]
    return pywt.waverec(kept, wavelet)[: len(signal)]
