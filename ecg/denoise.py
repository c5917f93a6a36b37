"""Wavelet denoising of a whole record. It looks ahead, so a streaming engine cannot do it."""

from __future__ import annotations

import numpy as np
import pywt

from ecg.errors import InputError

LEVELS = 5
_MAD_PER_SIGMA = 0.6745


def check_wavelet(wavelet: str) -> None:
    if wavelet not in pywt.wavelist(kind="discrete"):
        raise InputError(
            f"unknown wavelet {wavelet!r}: use a discrete one from PyWavelets, such as sym8 or db6"
        )


def denoise(signal: np.ndarray, wavelet: str) -> np.ndarray:
    """Soft-threshold five levels of detail at the universal threshold."""
    levels = min(LEVELS, pywt.dwt_max_level(len(signal), wavelet))
    if levels < 1:
        return signal
    approximation, *details = pywt.wavedec(signal, wavelet, level=levels)
    sigma = np.median(np.abs(details[-1])) / _MAD_PER_SIGMA
    if sigma == 0:
        return signal
    threshold = sigma * np.sqrt(2 * np.log(len(signal)))
    kept = [pywt.threshold(detail, threshold, mode="soft") for detail in details]
    return pywt.waverec([approximation, *kept], wavelet)[: len(signal)]
