"""Training the QRS detector's network, whose weights are C source in the front end.

Its features depend on its own earlier calls. So each round runs the detector as it stands over
freshly varied records, labels the candidates from the reference, and fits to all rounds so far.
"""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import nn
from torch.nn import functional

from leanbeat.base.progress import Progress, tracked
from leanbeat.ecg.augment.noise import Rng, any_noise, drift, episodes, filtered, log_uniform
from leanbeat.ecg.augment.retime import retime
from leanbeat.ecg.augment.vary import another_device, another_view, passing_noise, qrs_size
from leanbeat.ecg.front import FEATURES, Front
from leanbeat.ecg.metrics.matching import in_flutter
from leanbeat.ecg.records import Record
from leanbeat.ecg.windows.cut import InputRecipe

LAYERS = (56, 24)
ROUNDS = (1, 1, 2, 5, 10)  # how many times each goes through the records
STEPS_PER_PASS, BATCH = 2500, 1024
NEAR_S = 0.12  # a beat's candidate is the highest so near to it
BURIED, CLEAR = 0.55, 0.35  # noise in the QRS band, as a share of the QRS's envelope
_TALLEST_FEATURE = 39  # a candidate's height against the highest about it

Sources = Sequence[tuple[Record, np.ndarray | None]]  # each with its other lead


def _envelope(signal: np.ndarray, fs_hz: float, span_s: float) -> np.ndarray:
    squares = filtered(signal, fs_hz, 7, 23) ** 2
    return np.sqrt(uniform_filter1d(squares, round(span_s * fs_hz)).clip(0))


def _added_waves(record: Record, rng: Rng, earliest_s: float, latest_s: float) -> np.ndarray:
    """A peaked wave at that time from each beat, of another shape every few minutes."""
    fs_hz, peaks = record.fs_hz, record.beat_samples
    size, reach = qrs_size(record.signal_mv, fs_hz, peaks), np.arange(-0.15 * fs_hz, 0.15 * fs_hz)
    waves, tall = np.zeros(len(record.signal_mv)), latest_s > 0
    for part in episodes(rng, len(peaks), 100, 600):
        widths_s = rng.uniform(*(0.028, 0.065) if tall else (0.014, 0.03)) * rng.uniform(
            0.7, 1.3, 2
        )
        shape = np.exp(-0.5 * (reach / fs_hz / np.where(reach < 0, *widths_s)) ** 2)
        shape *= size * rng.choice((-1, 1)) * log_uniform(rng, 0.1, 1.2 if tall else 0.55)
        late_s = rng.uniform(earliest_s, latest_s) + rng.normal(0, 0.008, (len(peaks[part]), 1))
        places = (peaks[part, None] + late_s * fs_hz + reach).astype(int).clip(0, len(waves) - 1)
        np.add.at(waves, places, shape * rng.normal(1, 0.12, late_s.shape))
    return waves


def _with_pauses(record: Record, rng: Rng) -> Record:
    """Some beats are taken out but for their P waves, as in heart block or an arrest."""
    signal, peaks, fs_hz = record.signal_mv.copy(), record.beat_samples, record.fs_hz
    kept = np.ones(len(peaks), bool)
    for part in episodes(rng, len(peaks) - 1, 1, 5):
        if part.start and rng.random() < 0.08:
            start = peaks[part.start] - round(0.08 * fs_hz)
            end = peaks[part.stop] - min(round(0.26 * fs_hz), peaks[part.stop] - start - 1)
            hiss = rng.normal(0, log_uniform(rng, 0.003, 0.03), end - start)
            signal[start:end] = np.linspace(signal[start], signal[end], end - start) + hiss
            kept[part] = False
    symbols = record.beat_symbols[kept]
    return replace(record, signal_mv=signal, beat_samples=peaks[kept], beat_symbols=symbols)


def _harder(record: Record, rng: Rng) -> Record:
    """With what DS1 has little of: tall P and T waves, pauses, pacing spikes and jumps in gain."""
    for times_s in ((-0.32, -0.13), (0.17, 0.42)):
        if rng.random() < 0.22:
            record = replace(
                record, signal_mv=record.signal_mv + _added_waves(record, rng, *times_s)
            )
    record = _with_pauses(record, rng) if rng.random() < 0.2 else record
    signal, fs_hz, peaks = record.signal_mv - record.signal_mv[0], record.fs_hz, record.beat_samples
    if rng.random() < 0.25:
        place = np.arange(len(signal))
        since_s = (place - peaks[(np.searchsorted(peaks, place) - 1).clip(0)]) / fs_hz
        raised = np.exp(-(((since_s - 0.27) / 0.13) ** 2)) * rng.uniform(0.5, 3)
        signal = signal + raised * filtered(signal, fs_hz, 1, 12)
    if rng.random() < 0.1:
        spikes = (peaks - round(rng.uniform(0.02, 0.08) * fs_hz)).clip(0)
        signal[spikes] += rng.normal(0, 1.5) * qrs_size(signal, fs_hz, peaks)
    if rng.random() < 0.5:
        gains = np.ones(len(signal))
        for part in episodes(rng, len(signal), 3 * fs_hz, 200 * fs_hz):
            gains[part] = rng.lognormal(0, 0.7)
        signal = filtered(signal, fs_hz, 0.4, fs_hz) * uniform_filter1d(gains, round(fs_hz / 3))
    return replace(record, signal_mv=signal)


def _spoiled(record: Record, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """The signal with noise, and how far that buries the beats at each sample."""
    fs_hz, clean = record.fs_hz, record.signal_mv.copy()
    noise = passing_noise(record, rng, 0.02, 0.5, rng.uniform(0.1, 0.9))
    beats = uniform_filter1d(_envelope(clean, fs_hz, 0.08)[record.beat_samples], 5)
    size = np.interp(np.arange(len(clean)), record.beat_samples, beats) + 1e-9
    lost = np.zeros(len(clean), bool)
    for part in episodes(rng, len(clean), 2 * fs_hz, 25 * fs_hz):
        count, chance = len(clean[part]), rng.random()
        if chance < 0.09:
            din = any_noise(rng, count, fs_hz, steady=True)
            noise[part] = din / max(filtered(din, fs_hz, 7, 23).std(), 0.03) * size[part.start]
        if chance < 0.06:  # no ECG at all
            clean[part], lost[part] = clean[part.start], True
            noise[part] *= log_uniform(rng, 0.01, 10)
            noise[part] += rng.choice((0, 5)) * drift(rng, count, fs_hz * 5) * size[part.start]
        elif chance < 0.09:
            noise[part] *= log_uniform(rng, 0.6, 10)
    return clean + noise, np.where(lost, np.inf, _envelope(noise, fs_hz, 1.2) / size)


def _examples(record: Record, weights: np.ndarray, rng: Rng) -> list[np.ndarray]:
    """Rows of features, then whether it is a beat and whether noise, with NaN for either way."""
    (signal, buried), fs_hz, rows = _spoiled(record, rng), record.fs_hz, []
    longest = 30 * fs_hz if rng.random() < 0.3 else len(signal)  # so that it learns to start
    for part in episodes(rng, len(signal), longest / 5, longest):
        found = Front(fs_hz, InputRecipe.wearer(), network=weights).whole(signal[part])
        samples, heights, features = found.candidates
        samples = (samples + part.start).clip(0, len(signal) - 1)
        peaks = record.beat_samples
        nearest = np.searchsorted((peaks[1:] + peaks[:-1]) / 2, samples)
        heights = np.where(np.abs(peaks[nearest] - samples) <= NEAR_S * fs_hz, heights, 0)
        tallest = np.zeros(len(peaks), np.float32)
        np.maximum.at(tallest, nearest, heights)
        share = np.where(in_flutter(record, samples), np.inf, buried[samples])
        beat = np.where(heights > 0, np.where(heights == tallest[nearest], 1, np.nan), 0)
        beat = np.where(share > 2 * BURIED, 0, beat)
        noise = np.where(share > BURIED, 1, np.where(share < CLEAR, 0, np.nan))
        rows.append(np.column_stack([features, beat, noise]).astype(np.float32))
    return rows


def _flat(network: nn.Module) -> np.ndarray:
    return nn.utils.parameters_to_vector(network.parameters()).detach().numpy().round(4)


def _first_guess(network: nn.Sequential) -> np.ndarray:
    """Weights that take every candidate over about half as high as the highest about it."""
    weights = 0 * _flat(network)
    second = (FEATURES + 1) * LAYERS[0]
    third = second + (LAYERS[0] + 1) * LAYERS[1]
    weights[[_TALLEST_FEATURE, FEATURES * LAYERS[0], second, third, -2, -1]] = 1, 1, 1, 1, -0.62, -4
    return weights


def _fit(network: nn.Module, rows: torch.Tensor, steps: int) -> None:
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 6e-3, total_steps=steps)
    for _ in range(steps):
        batch = rows[torch.randint(len(rows), (BATCH,))]
        wanted = batch[:, FEATURES:]
        loss = functional.binary_cross_entropy_with_logits(
            network(batch[:, :FEATURES]), wanted.nan_to_num(), wanted.isfinite().float()
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


def train_detector(
    sources: Sources, progress: Progress, rounds: Sequence[int] = ROUNDS
) -> np.ndarray:
    """The weights, as the front end takes them."""
    rng, rows = np.random.default_rng(0), []
    torch.manual_seed(0)
    first, second = LAYERS
    network = nn.Sequential(
        nn.Linear(FEATURES, first),
        nn.ReLU(),
        nn.Linear(first, second),
        nn.ReLU(),
        nn.Linear(second, 2),
    )
    weights = _first_guess(network)
    for number, passes in enumerate(rounds, 1):
        for record, other in tracked([*sources] * passes, f"round {number}", progress):
            record = another_view(record, other, rng)
            if rng.random() < 0.4 and not in_flutter(record, record.beat_samples + 360).any():
                record = retime(record, rng)
            rows += _examples(another_device(_harder(record, rng), rng, 1.45), weights, rng)
        _fit(network, torch.from_numpy(np.concatenate(rows)), STEPS_PER_PASS * passes)
        weights = _flat(network)
    return weights


def as_c(weights: np.ndarray) -> str:
    """The text of front_detector_weights.h."""
    values = textwrap.fill(", ".join(f"{value:.4f}f" for value in weights), 96)
    return (
        "/* The detector network's weights, fitted to DS1 and written by `measure detector`. */\n\n"
        f"#define LB_NETWORK_FIRST {LAYERS[0]}\n#define LB_NETWORK_SECOND {LAYERS[1]}\n\n"
        f"static const float lb_detector_weights[] = {{\n{textwrap.indent(values, '    ')}}};\n"
    )
