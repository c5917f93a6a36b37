"""Training the QRS detector's network, whose weights are C source in the front end.

Its features depend on its own earlier calls. So each round runs the detector as it stands over
freshly varied records, labels the candidates from the reference, and fits to all rounds so far.
The network that is kept is fitted afresh to all those examples.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import nn
from torch.nn import functional

from leanbeat.base.progress import Progress, tracked
from leanbeat.ecg.augment.foreign import foreign_signal
from leanbeat.ecg.augment.noise import (
    Recorded,
    Rng,
    any_noise,
    drift,
    episodes,
    filtered,
    log_uniform,
)
from leanbeat.ecg.augment.retime import retime
from leanbeat.ecg.augment.runs import with_pauses, with_run
from leanbeat.ecg.augment.vary import (
    another_device,
    another_view,
    excerpt,
    pacing_spikes,
    passing_jolts,
    passing_noise,
    qrs_size,
    with_gain_steps,
    with_lost_packets,
)
from leanbeat.ecg.front import FEATURES, Front
from leanbeat.ecg.metrics.matching import in_flutter
from leanbeat.ecg.records import Record
from leanbeat.ecg.windows.cut import InputRecipe

LAYERS = (56, 24)
ROUNDS = (0.1, 0.2, 0.5, 1.2, 2.0)  # how many times each goes through the records
STEPS, BATCH = 20_000, 1024
NEAR_S = 0.12  # a beat's candidate is the highest so near to it
BURIED, CLEAR = 0.55, 0.35  # noise in the QRS band, as a share of the QRS's envelope
_TALLEST_FEATURE = 39  # a candidate's height against the highest about it
_ODDS = 3  # of a beat, of noise, and of a signal that is no ECG
_EXCERPT_BEATS = 300
_EASY_SHARE = 0.12

Source = tuple[Record, np.ndarray | None]  # with its other lead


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


def _harder(record: Record, rng: Rng) -> Record:
    """With what the records have little of: tall P and T waves, pauses and a swaying gain."""
    for times_s in ((-0.32, -0.13), (0.17, 0.42)):
        if rng.random() < 0.22:
            record = replace(
                record, signal_mv=record.signal_mv + _added_waves(record, rng, *times_s)
            )
    record = with_pauses(record, rng) if rng.random() < 0.35 else record
    signal, fs_hz, peaks = record.signal_mv - record.signal_mv[0], record.fs_hz, record.beat_samples
    if rng.random() < 0.25:
        place = np.arange(len(signal))
        since_s = (place - peaks[(np.searchsorted(peaks, place) - 1).clip(0)]) / fs_hz
        raised = np.exp(-(((since_s - 0.27) / 0.13) ** 2)) * rng.uniform(0.5, 3)
        signal = signal + raised * filtered(signal, fs_hz, 1, 12)
    if rng.random() < 0.3:
        gains = np.ones(len(signal))
        for part in episodes(rng, len(signal), 3 * fs_hz, 200 * fs_hz):
            gains[part] = rng.lognormal(0, 0.7)
        signal = filtered(signal, fs_hz, 0.4, fs_hz) * uniform_filter1d(gains, round(fs_hz / 3))
    return replace(record, signal_mv=signal)


def _spoiled(record: Record, rng: Rng, recorded: Recorded) -> tuple[np.ndarray, np.ndarray]:
    """The signal with noise, and how far that buries the beats at each sample."""
    fs_hz, clean = record.fs_hz, record.signal_mv.copy()
    noise = passing_noise(record, rng, recorded, 0.02, 0.5, rng.uniform(0, 0.8))
    beats = uniform_filter1d(_envelope(clean, fs_hz, 0.08)[record.beat_samples], 5)
    size = np.interp(np.arange(len(clean)), record.beat_samples, beats) + 1e-9
    lost = np.zeros(len(clean), bool)
    for part in episodes(rng, len(clean), 2 * fs_hz, 25 * fs_hz):
        count, chance = len(clean[part]), 1.5 * rng.random()
        if chance < 0.09:
            din = any_noise(rng, count, fs_hz, recorded, steady=True)
            noise[part] = din / max(filtered(din, fs_hz, 7, 23).std(), 0.03) * size[part.start]
        if chance < 0.06:  # no ECG at all
            clean[part], lost[part] = clean[part.start], True
            noise[part] *= log_uniform(rng, 0.01, 10)
            noise[part] += rng.choice((0, 5)) * drift(rng, count, fs_hz * 5) * size[part.start]
        elif chance < 0.09:
            noise[part] *= log_uniform(rng, 0.6, 10)
    return clean + noise, np.where(lost, np.inf, _envelope(noise, fs_hz, 1.2) / size)


def _rows(candidates: np.ndarray, truths: Sequence[np.ndarray | float]) -> np.ndarray:
    """Features, then whether it is a beat, noise and no ECG at all, with NaN for either way."""
    columns = [np.broadcast_to(truth, len(candidates)) for truth in truths]
    return np.column_stack([candidates, *columns]).astype(np.float32)


def _examples(record: Record, weights: np.ndarray, rng: Rng, recorded: Recorded) -> np.ndarray:
    (signal, buried), fs_hz = _spoiled(record, rng, recorded), record.fs_hz
    if rng.random() < 0.15:
        signal = signal + passing_jolts(record, rng)
    if rng.random() < 0.1:
        signal = signal + pacing_spikes(record, rng)
    if rng.random() < 0.2:
        signal = with_gain_steps(signal, fs_hz, rng)
    if rng.random() < 0.08:
        signal = with_lost_packets(signal, fs_hz, rng)
    recipe = InputRecipe.wearer(rng.choice(("wearer", "wearer-2")))  # only one erases spikes
    longest = 30 * fs_hz if rng.random() < 0.3 else 5 * len(signal)  # so that it learns to start
    peaks, rows = record.beat_samples, []
    for part in episodes(rng, len(signal), longest / 5, longest):
        found = Front(fs_hz, recipe, network=weights).whole(signal[part])
        samples, heights, features = found.candidates
        samples = (samples + part.start).clip(0, len(signal) - 1)
        nearest = np.searchsorted((peaks[1:] + peaks[:-1]) / 2, samples)
        heights = np.where(np.abs(peaks[nearest] - samples) <= NEAR_S * fs_hz, heights, 0)
        tallest = np.zeros(len(peaks), np.float32)
        np.maximum.at(tallest, nearest, heights)
        flutter = in_flutter(record, samples)
        share = np.where(flutter, 3 * BURIED, buried[samples])
        beat = np.where(heights > 0, np.where(heights == tallest[nearest], 1, np.nan), 0)
        beat = np.where(share > 2 * BURIED, 0, beat)
        noise = np.where(share > BURIED, 1, np.where(share < CLEAR, 0, np.nan))
        rows.append(_rows(features, (beat, noise, 0)))
    return np.concatenate(rows)


def _foreign_examples(weights: np.ndarray, rng: Rng) -> np.ndarray:
    fs_hz = log_uniform(rng, 64, 360)
    signal = foreign_signal(rng, round(log_uniform(rng, 5, 40) * fs_hz), fs_hz)
    found = Front(fs_hz, InputRecipe.wearer(), network=weights).whole(signal)
    return _rows(found.candidates[2], (0, 1, 1))


def _varied(whole: Record, beats: slice, rng: Rng) -> Record:
    record = excerpt(whole, beats)
    if in_flutter(record, np.arange(0, len(record.signal_mv), round(record.fs_hz))).any():
        return another_device(record, rng, 1.2)
    if rng.random() < 0.3:
        short = excerpt(record, slice(0, _EXCERPT_BEATS // 4))
        for _ in range(2):
            short = with_run(short, whole, rng, 0.21)
        return another_device(short, rng, 1.03)
    record = retime(record, rng) if rng.random() < 0.3 else record
    return another_device(_harder(record, rng), rng, 1.45)


def _network() -> nn.Sequential:
    first, second = LAYERS
    return nn.Sequential(
        nn.Linear(FEATURES, first),
        nn.ReLU(),
        nn.Linear(first, second),
        nn.ReLU(),
        nn.Linear(second, _ODDS),
    )


def _flat(network: nn.Module) -> np.ndarray:
    return nn.utils.parameters_to_vector(network.parameters()).detach().numpy().round(4)


def _first_guess() -> np.ndarray:
    """Weights that take every candidate over about half as high as the highest about it."""
    weights = 0 * _flat(_network())
    second = (FEATURES + 1) * LAYERS[0]
    third = second + (LAYERS[0] + 1) * LAYERS[1]
    weights[[_TALLEST_FEATURE, FEATURES * LAYERS[0], second, third]] = 1
    weights[-_ODDS:] = -0.62, -4, -4
    return weights


def _thinned(rows: np.ndarray, network: nn.Module, rng: Rng) -> np.ndarray:
    """Few of the rows that the network already gets right, with a last column of their weight."""
    with torch.no_grad():
        chances = network(torch.from_numpy(rows[:, :FEATURES])).sigmoid().numpy()
    wrong = np.nan_to_num(np.abs(chances - rows[:, FEATURES:])).max(axis=1)
    shares = (_EASY_SHARE + 10 * wrong).clip(max=1)
    kept = rng.random(len(rows)) < shares
    return np.column_stack([rows[kept], 1 / shares[kept]])


def _fit(network: nn.Module, rows: np.ndarray, steps: int) -> None:
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.02, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 8e-3, total_steps=steps)
    table = torch.from_numpy(rows)
    for _ in range(steps):
        batch = table.index_select(0, torch.randint(len(rows), (BATCH,)))
        wanted = batch[:, FEATURES:-1]
        loss = functional.binary_cross_entropy_with_logits(
            network(batch[:, :FEATURES]), wanted.nan_to_num(), wanted.isfinite() * batch[:, -1:]
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


def _round(
    source: Source, share: float, weights: np.ndarray, rng: Rng, recorded: Recorded
) -> Iterator[np.ndarray]:
    """Rows from about `share` of the record, and from signals that are no ECG."""
    record, other = source
    count = len(record.beat_samples)
    for _ in range(math.ceil(share * count / _EXCERPT_BEATS)):
        first = rng.integers(max(1, count - _EXCERPT_BEATS))
        beats = slice(first, first + _EXCERPT_BEATS)
        varied = _varied(another_view(record, other, rng), beats, rng)
        yield _examples(varied, weights, rng, recorded)
        if rng.random() < 0.5:
            yield _foreign_examples(weights, rng)


def gather_examples(
    sources: Sequence[Source],
    recorded: Recorded,
    progress: Progress,
    rounds: Sequence[float] = ROUNDS,
) -> dict[str, np.ndarray]:
    """Rows for `fit_detector`, by the name of their record."""
    rng, weights = np.random.default_rng(0), _first_guess()
    torch.manual_seed(0)
    network, rows = _network(), {record.name: list[np.ndarray]() for record, _ in sources}
    for number, share in enumerate(rounds, 1):
        for source in tracked(sources, f"round {number}", progress):
            found = np.concatenate(list(_round(source, share, weights, rng, recorded)))
            rows[source[0].name].append(_thinned(found, network, rng))
        if number < len(rounds):
            _fit(network, np.concatenate([*chain(*rows.values())]), STEPS // 10)
            weights = _flat(network)
    return {name: np.concatenate(own) for name, own in rows.items()}


def fit_detector(examples: Iterable[np.ndarray]) -> np.ndarray:
    """The weights, as the front end takes them, of a fresh network."""
    torch.manual_seed(0)
    network = _network()
    _fit(network, np.concatenate(list(examples)), STEPS)
    return _flat(network)


def as_c(weights: np.ndarray, records: Sequence[str]) -> str:
    """The text of front_detector_weights.h."""
    values = textwrap.fill(", ".join(f"{value:.4f}f" for value in weights), 96)
    origin = (
        "The detector network's weights, written by `python -m measure.beatnet detector`. They are "
        f"fitted to these records of MIT-BIH and svdb, with nstdb's noise: {' '.join(records)}."
    )
    return (
        f"{textwrap.fill(origin, 96, initial_indent='/* ', subsequent_indent=' * ')} */\n\n"
        f"#define LB_NETWORK_FIRST {LAYERS[0]}\n#define LB_NETWORK_SECOND {LAYERS[1]}\n\n"
        f"static const float lb_detector_weights[] = {{\n{textwrap.indent(values, '    ')}}};\n"
    )
