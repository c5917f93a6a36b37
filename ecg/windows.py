"""Cutting a signal into the windows that a model takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecg import mitdb
from ecg.denoise import check_wavelet, denoise
from ecg.errors import InputError

MAX_SAMPLES = 65_536
_FLAT_MV = 1e-6


@dataclass(frozen=True)
class InputRecipe:
    """How a beat becomes a model's input. It is stored with the model."""

    fs_hz: float = 90.0
    samples: int = 128
    before: int = 80  # samples ahead of the R peak: enough to show a premature beat's forerunner
    leads: tuple[str, ...] = mitdb.LEADS  # the first of these that a record has
    scaling: str = "z-score"  # of each window by itself, so nothing is fitted to any split
    denoise: str | None = None  # a wavelet's name

    def __post_init__(self) -> None:
        if not (1 <= self.fs_hz <= 10_000 and 0 <= self.before < self.samples <= MAX_SAMPLES):
            raise InputError(
                f"a window of {self.samples} samples at {self.fs_hz} Hz with its R peak at "
                f"{self.before} is out of range: use up to {MAX_SAMPLES} samples, at 1 to 10000 Hz"
            )
        if self.scaling != "z-score":
            raise InputError(f"unknown scaling {self.scaling!r}: use z-score")
        if self.denoise is not None:
            check_wavelet(self.denoise)

    @property
    def shape(self) -> tuple[int, int]:
        """Of one beat: (leads, samples)."""
        return 1, self.samples


def cut_windows(
    signal: np.ndarray, fs_hz: float, beat_samples: np.ndarray, recipe: InputRecipe
) -> np.ndarray:
    """float32 (beats, 1, samples). A window that overhangs the signal repeats its end sample."""
    from scipy import ndimage
    from scipy.signal import firwin

    if recipe.denoise is not None:
        signal = denoise(signal, recipe.denoise)
    step = fs_hz / recipe.fs_hz
    if step > 1:
        low_pass = firwin(2 * round(10 * step) + 1, 1 / step, window=("kaiser", 5.0))
        signal = ndimage.convolve1d(signal, low_pass, mode="nearest")
    # Sampling about each peak, not the record as a whole, keeps every peak on the grid.
    positions = beat_samples[:, None] + (np.arange(recipe.samples) - recipe.before) * step
    windows = np.interp(positions, np.arange(len(signal)), signal)
    windows -= windows.mean(axis=1, keepdims=True)
    windows /= np.maximum(windows.std(axis=1, keepdims=True), _FLAT_MV)
    return windows[:, None, :].astype(np.float32)
