"""Cutting a signal into the windows that a model takes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.windows.denoise import LEVELS, check_denoising, denoise

MAX_SAMPLES = 65_536
MAX_LEADS = 64
_USUAL_LEADS = 15  # at most: twelve, and Frank's three
MIN_SAMPLES = 32  # of a beat whose length is free
CUTS = (
    "peak",  # a fixed stretch about an R peak
    "midpoints",  # from the middle of one RR interval to the middle of the next: any length
    "resampled",  # the same, stretched to a fixed length
    "slice",  # a fixed stretch wherever the beats fall, with one label
    "strip",  # likewise, with several labels and a row of features: see ecg.windows.strips
    "record",  # a strip of one lead that holds a whole short record, with one class
    "wearer",  # a beat, the wearer's normal beat, their difference and features: see ecg.front
    "wearer-2",  # the same with more features, and a normal beat that no ventricular rhythm ousts
    "given",  # cut and scaled by the user: only the counts of leads and of samples are known
)
SCALINGS = ("z-score", "min-max", "millivolts")
_WEARER = (90.0, 64, 30)  # the rate, the samples and the beat's place that these cuts always have
_RECORD = (100.0, 6100)  # the rate and the samples of that cut: 61 s
_USUAL_RR_S = 60 / 72
_FLAT_MV = 1e-6


@dataclass(frozen=True)
class InputRecipe:
    """How a recording becomes a model's inputs. It is stored with the model."""

    fs_hz: float = 90.0
    samples: int = 128  # between midpoints, the most
    before: int = 80  # samples ahead of the R peak: enough to show a premature beat's forerunner
    leads: tuple[str, ...] = mitdb.LEADS  # the first of these that a record has
    scaling: str = "z-score"  # of each window by itself, so nothing is fitted to any split
    denoise: str | None = None  # a wavelet's name
    denoise_levels: int = LEVELS
    denoise_rule: str = "universal"
    cut: str = "peak"
    every_lead: bool = False  # a window has all of `leads`, in this order
    channels_last: bool = False  # a window is (samples, leads), as in Keras

    def __post_init__(self) -> None:
        if not (1 <= self.fs_hz <= 10_000 and 0 <= self.before < self.samples <= MAX_SAMPLES):
            raise InputError(
                f"a window of {self.samples} samples at {self.fs_hz} Hz with its R peak at "
                f"{self.before} is out of range: use up to {MAX_SAMPLES} samples, at 1 to 10000 Hz"
            )
        for name, valid in (("scaling", SCALINGS), ("cut", CUTS)):
            if getattr(self, name) not in valid:
                raise InputError(f"unknown {name} {getattr(self, name)!r}: use {', '.join(valid)}")
        if self.cut in ("midpoints", "strip") and self.samples < MIN_SAMPLES:
            raise InputError(f"{self.samples} samples are too few: use {MIN_SAMPLES} or more")
        if self.cut == "record" and (
            (self.fs_hz, self.samples) != _RECORD or self.every_lead or self.denoise
        ):
            raise InputError("whole records are cut in one way, from one lead: leave out --denoise")
        if self.by_wearer and (
            (self.fs_hz, self.samples, self.before) != _WEARER or self.every_lead or self.denoise
        ):
            raise InputError(
                "the front end cuts this model's windows, from one lead and in one way: leave out "
                "--denoise, or use another --model"
            )
        if not 1 <= len(self.leads) <= MAX_LEADS:
            raise InputError(f"{len(self.leads)} leads are out of range: use 1 to {MAX_LEADS}")
        if self.denoise is not None:
            check_denoising(self.denoise, self.denoise_levels, self.denoise_rule)

    @staticmethod
    def given(leads: int, samples: int) -> InputRecipe:
        names = tuple(str(number + 1) for number in range(leads))
        return InputRecipe(samples=samples, before=0, leads=names, cut="given", every_lead=True)

    @staticmethod
    def given_shape(shape: tuple[int, int]) -> InputRecipe:
        """Of a window that is (leads, samples) or (samples, leads), whichever is likelier."""
        first, last = shape
        if last < first and (last <= _USUAL_LEADS or first > MAX_LEADS):
            return replace(InputRecipe.given(last, first), channels_last=True)
        return InputRecipe.given(first, last)

    @staticmethod
    def wearer(cut: str = "wearer-2") -> InputRecipe:
        return InputRecipe(*_WEARER, cut=cut)

    @staticmethod
    def about_peaks(samples: int, fs_hz: float | None = None) -> InputRecipe:
        """The default window in so many samples: as long in time, unless a rate is given."""
        stretch = samples / InputRecipe.samples
        before = int(InputRecipe.before * stretch)
        return InputRecipe(fs_hz or InputRecipe.fs_hz * stretch, samples, before)

    @property
    def by_wearer(self) -> bool:
        """Whether the front end cuts a beat beside the wearer's own normal one."""
        return self.cut in ("wearer", "wearer-2")

    @property
    def any_length(self) -> bool:
        return self.cut == "midpoints"

    @property
    def multi_label(self) -> bool:
        return self.cut == "strip"

    @property
    def is_strip(self) -> bool:
        """Whether `ecg.windows.strips` cuts it."""
        return self.cut in ("strip", "record")

    @property
    def unit(self) -> str:
        """What one window is called."""
        if self.cut in ("slice", "strip", "record"):
            return self.cut
        return "window" if self.cut == "given" else "beat"

    @property
    def signals(self) -> int:
        """How many of a window's rows are leads."""
        return len(self.leads) if self.every_lead else 1

    @property
    def rows(self) -> int:
        """Of a window: its leads, and whatever else the cut adds."""
        return self.signals + (3 if self.by_wearer else int(self.is_strip))

    @property
    def shape(self) -> tuple[int, int]:
        """Of one window: (rows, samples), or the reverse if its channels come last.

        Where the length is free, it is that of a beat at 72 a minute.
        """
        if self.channels_last:
            return self.samples, self.signals
        usual = min(max(MIN_SAMPLES, round(self.fs_hz * _USUAL_RR_S)), self.samples)
        return self.rows, usual if self.any_length else self.samples

    @property
    def padded_shape(self) -> tuple[int, int]:
        """Of the array that holds a window: where the length is free, with room for the longest."""
        return (self.rows, self.samples) if self.any_length else self.shape

    def by_lead(self, windows: np.ndarray) -> np.ndarray:
        """The model's windows as (windows, leads, samples)."""
        return np.ascontiguousarray(windows.swapaxes(1, 2)) if self.channels_last else windows

    def laid_out(self, windows: np.ndarray) -> np.ndarray:
        """(windows, leads, samples) as the model takes them."""
        return self.by_lead(windows)  # swapping two axes undoes itself


def _filtered(signal: np.ndarray, step: float, recipe: InputRecipe) -> np.ndarray:
    from scipy import ndimage
    from scipy.signal import firwin

    if recipe.denoise is not None:
        signal = denoise(signal, recipe.denoise, recipe.denoise_levels, recipe.denoise_rule)
    if step > 1:
        low_pass = firwin(2 * round(10 * step) + 1, 1 / step, window=("kaiser", 5.0))
        signal = ndimage.convolve1d(signal, low_pass, mode="nearest")
    return signal


def _between_midpoints(peaks: np.ndarray, step: float, recipe: InputRecipe) -> np.ndarray:
    """Where each beat's samples lie, and NaN after its last. A pause is cut short."""
    most_before, most_after = recipe.before, recipe.samples - recipe.before
    if recipe.cut == "resampled":
        most_before = most_after = round(recipe.fs_hz)
    halves = np.diff(peaks) / step / 2
    halves = np.pad(halves, 1, "edge") if len(halves) else np.full(len(peaks) + 1, np.inf)
    before = np.floor(halves[:-1]).clip(MIN_SAMPLES // 2, most_before)[:, None]
    length = before + np.ceil(halves[1:]).clip(MIN_SAMPLES // 2, most_after)[:, None]
    if recipe.cut == "resampled":
        offsets = np.linspace(0, 1, recipe.samples) * (length - 1)
    else:
        offsets = np.where(np.arange(recipe.samples) < length, np.arange(recipe.samples), np.nan)
    return peaks[:, None] + (offsets - before) * step


def _scaled(windows: np.ndarray, scaling: str) -> np.ndarray:
    if scaling == "millivolts":
        return windows - np.nanmedian(windows, axis=1, keepdims=True)
    if scaling == "min-max":
        windows = windows - np.nanmin(windows, axis=1, keepdims=True)
        return windows / np.maximum(np.nanmax(windows, axis=1, keepdims=True), _FLAT_MV)
    windows = windows - np.nanmean(windows, axis=1, keepdims=True)
    return windows / np.maximum(np.nanstd(windows, axis=1, keepdims=True), _FLAT_MV)


def cut_windows(
    signal: np.ndarray, fs_hz: float, anchors: np.ndarray, recipe: InputRecipe
) -> np.ndarray:
    """float32 windows of one lead, about R peaks or from the starts of slices.

    A window that overhangs the signal repeats its end sample. To be cut at midpoints, `anchors`
    must be all the beats, and each is padded with NaN: see `ecg.windows.ragged`.
    """
    step = fs_hz / recipe.fs_hz
    signal = _filtered(signal, step, recipe)
    if recipe.cut in ("midpoints", "resampled"):
        positions = _between_midpoints(anchors, step, recipe)
    else:
        # Sampling about each peak, not the record as a whole, keeps every peak on the grid.
        positions = anchors[:, None] + (np.arange(recipe.samples) - recipe.before) * step
    windows = np.interp(positions, np.arange(len(signal)), signal)
    return recipe.laid_out(_scaled(windows, recipe.scaling)[:, None, :].astype(np.float32))
