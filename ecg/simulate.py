"""A simple ECG simulator, so that everything runs with no database and no network.

A beat is five Gaussian waves, and each simulated wearer has shapes, a rate and noise of their
own. It exercises the code; it is no evidence of how a model does on people.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from leanbeat.base.progress import Progress, silent, tracked
from leanbeat.ecg.aami import FOUR_CLASSES
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.datasets.cutting import cut_records
from leanbeat.ecg.datasets.tasks import TASKS, Task
from leanbeat.ecg.records import Record, Recording
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.ecg.windows.strips import cut_strip

FS_HZ = 360.0
BEATS_PER_RECORD = 1500
_WHOLE_RECORDS = 80
_SHARES = (0.76, 0.09, 0.11, 0.04)  # of N, S, V and F
# Rows P, Q, R, S, T; columns: seconds from the R peak, height in mV, width in seconds.
_NORMAL = np.array(
    [
        [-0.170, 0.12, 0.024],
        [-0.028, -0.12, 0.008],
        [0.000, 1.20, 0.010],
        [0.030, -0.25, 0.010],
        [0.270, 0.25, 0.055],
    ]
)
_VENTRICULAR = np.array(
    [
        [-0.170, 0.00, 0.024],
        [-0.050, -0.10, 0.015],
        [0.000, 1.50, 0.028],
        [0.070, -0.35, 0.028],
        [0.280, -0.55, 0.070],
    ]
)


def _vary(waves: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray:
    return waves * np.exp(rng.normal(0, spread, waves.shape) * (0.3, 1.0, 0.5))


def simulate_record(number: int, beats: int = BEATS_PER_RECORD) -> Record:
    """The same record for the same `number`."""
    rng = np.random.default_rng(number)
    normal, ventricular = _vary(_NORMAL, 0.45, rng), _vary(_VENTRICULAR, 0.45, rng)
    normal[4, 1] *= rng.choice((1, -1), p=(0.75, 0.25))
    ventricular[:, 1] *= rng.choice((1, -1), p=(0.6, 0.4))
    atrial = normal.copy()
    atrial[0] *= (0.8, rng.uniform(-1, 0.6), 0.8)
    mixtures = {
        "N": [(1.0, normal)],
        "S": [(1.0, atrial)],
        "V": [(1.0, ventricular)],
        "F": [(0.6, normal), (0.4, ventricular)],
    }

    classes = rng.choice(FOUR_CLASSES, beats, p=_SHARES)
    rr_s = rng.uniform(0.55, 1.05) * rng.normal(1, 0.04, beats)
    rr_s *= np.where(np.isin(classes, ("S", "V")), rng.uniform(0.55, 0.78, beats), 1)
    rr_s[1:] *= np.where(classes[:-1] == "V", 1.3, 1)  # the compensatory pause
    peaks = np.round((1 + np.cumsum(rr_s)) * FS_HZ).astype(np.int64)

    time_s = np.arange(peaks[-1] + round(FS_HZ)) / FS_HZ
    signal = rng.normal(0, rng.uniform(0.005, 0.04), len(time_s))
    for hz in rng.uniform(0.1, 0.6, 3):  # baseline wander
        signal += rng.uniform(0, 0.08) * np.sin(2 * np.pi * (hz * time_s + rng.random()))
    reach = np.arange(-round(0.35 * FS_HZ), round(0.65 * FS_HZ))
    for peak, name in zip(peaks, classes, strict=True):
        for share, waves in mixtures[name]:
            at_s, height_mv, width_s = _vary(waves, 0.08, rng).T
            shapes = np.exp(-0.5 * ((reach[:, None] / FS_HZ - at_s) / width_s) ** 2)
            signal[peak + reach] += share * (shapes * height_mv).sum(axis=1)
    symbols = np.where(classes == "S", "A", classes)  # its S beats are atrial
    return Record(str(number), mitdb.LEADS[0], FS_HZ, signal, peaks, symbols)


def _whole_records(recipe: InputRecipe, classes: tuple[str, ...], progress: Progress) -> Beats:
    """Their labels mean nothing."""
    numbers = np.arange(_WHOLE_RECORDS)
    records = (simulate_record(n, 35) for n in tracked(numbers.tolist(), "simulating", progress))
    recordings = (Recording((own.lead,), FS_HZ, own.signal_mv[None]) for own in records)
    windows = np.stack([cut_strip(recording, 0, recipe) for recording in recordings])
    return Beats(windows, numbers % len(classes), numbers, 0 * numbers, classes, "simulated")


def simulated_beats(
    task: Task, recipe: InputRecipe, classes: tuple[str, ...], progress: Progress = silent
) -> Beats:
    """48 wearers, numbered as MIT-BIH's records are so that both protocols can split them."""
    if task.whole_records:
        return _whole_records(recipe, classes, progress)
    numbers = tracked(mitdb.RECORDS, "simulating", progress)
    beats = cut_records(map(simulate_record, numbers), task, recipe, classes)
    return replace(beats, source="simulated")


def stand_in_beats(recipe: InputRecipe, classes: tuple[str, ...], progress: Progress) -> Beats:
    """Simulated beats in the shape of any model's input. Their labels mean nothing to it."""
    cut = InputRecipe.about_peaks(recipe.samples) if recipe.cut == "given" else recipe
    count = max(200, BEATS_PER_RECORD * 64 // max(128, recipe.signals * recipe.samples))
    numbers = tracked(mitdb.RECORDS[::2], "simulating", progress)
    records = (simulate_record(number, count) for number in numbers)
    beats = cut_records(records, TASKS["aami"], replace(cut, every_lead=False), FOUR_CLASSES)
    windows = recipe.laid_out(cut.by_lead(beats.windows).repeat(recipe.signals, axis=1))
    labels = beats.labels % max(1, len(classes))
    return replace(beats, windows=windows, labels=labels, classes=classes, source="simulated")
