"""The recordings that the episode networks learn from, each with what is known of its rhythm.

DS2 is not among them, nor are the CinC 2017 strips that `is_held_out`.
"""

from __future__ import annotations

import csv
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from leanbeat.ecg.augment.noise import Rng, coloured, episodes, filtered, log_uniform
from leanbeat.ecg.augment.vary import qrs_size
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.metrics.episodes import NOTES, fibrillation, joined, noted
from leanbeat.ecg.records import Record, annotated, header_field

_NONE = joined([])
_PTBXL_LEADS = ("I", "II", "AVF", "V1", "V5")
_IRREGULAR = 0.07  # the median change from one interval to the next
_COPIES = {"A": 2, "O": 1}  # of the strips that are hardest to tell apart
_NOISE_SHARE = 2 / 3  # of each nstdb record; the rest is left for tests


@dataclass(frozen=True)
class Example:
    database: str
    person: str  # the record that it was made from, which decides its fold
    fs_hz: float
    signal: np.ndarray
    spans: dict[
        str, np.ndarray
    ]  # of "af", "vt", "vf"; and "unsure" and "irregular", which say less
    label: str = ""  # of a CinC strip: N, A, O or ~
    varied: bool = False  # not the record's first lead as it is, so no figure is taken on it

    def during(self, kind: str) -> np.ndarray:
        return self.spans.get(kind, _NONE)


def is_held_out(strip: str) -> bool:
    return int(strip[1:]) % 8 == 7


def _read(path: Path) -> tuple[float, dict[str, np.ndarray], list[str]]:
    """The rate, each lead with NaN where a sample is missing, and the header's comments."""
    import wfdb

    record = wfdb.rdrecord(str(path), return_res=32)
    names = [
        f"{name.upper()}{'+' * record.sig_name[:i].count(name)}"
        for i, name in enumerate(record.sig_name)
    ]
    return float(record.fs), dict(zip(names, record.p_signal.T, strict=True)), record.comments


def annotated_leads(path: Path) -> list[Record]:
    """A record for each of its leads, with MLII first."""
    fs_hz, leads, _ = _read(path)
    names = sorted(leads, key=lambda name: name != "MLII")
    first = annotated(path, names[0], fs_hz, leads[names[0]])
    return [replace(first, lead=name, signal_mv=leads[name]) for name in names]


def _irregular(record: Record) -> np.ndarray:
    """Where beats that are marked normal come irregularly. svdb has AF, and does not mark it."""
    intervals, normal = np.diff(record.beat_samples), record.beat_symbols == "N"
    changes = np.abs(np.diff(intervals)) / intervals[1:].clip(1)
    places = np.flatnonzero(normal[:-2] & normal[1:-1] & normal[2:])
    irregular = places[median_filter(changes[places], 15) > _IRREGULAR] if len(places) else places
    reach = np.array([-5, 5]) * round(record.fs_hz)
    return joined((record.beat_samples[irregular, None] + reach).tolist())


def _example(database: str, record: Record, varied: bool) -> Example:
    spans = {kind: noted(record, NOTES[kind]) for kind in ("af", "vt")}
    spans |= {"vf": fibrillation(record), "unsure": noted(record, ("AFL",))}
    if database == "svdb":
        spans["irregular"] = _irregular(record)
    if len(spans["vf"]):  # what is marked as noise there may well be fibrillation
        spans["unsure"] = noted(record, ("NOISE",))
    return Example(database, record.name, record.fs_hz, record.signal_mv, spans, varied=varied)


def strips(folder: Path, held_out: bool) -> Iterator[Example]:
    """Of CinC 2017."""
    with (folder / "REFERENCE-v3.csv").open() as file:
        labels = dict(csv.reader(file))
    for path in sorted(folder.glob("**/A*.hea")):
        if is_held_out(path.stem) == held_out:
            fs_hz, leads, _ = _read(path.with_suffix(""))
            [signal], label = leads.values(), labels[path.stem]
            spans = {"af": joined([(0, len(signal))])} if label == "A" else {}
            yield Example("cinc2017", path.stem, fs_hz, signal, spans, label)


def _ptbxl(folder: Path) -> Iterator[Example]:
    """Ten seconds each, but of many people and in many leads."""
    for path in sorted(folder.glob("*.hea")):
        fs_hz, leads, comments = _read(path.with_suffix(""))
        codes = header_field(comments, "Dx").split(",")
        kind = "af" if "AF" in codes else "unsure" if {"AFL", "PR"} & set(codes) else None
        for lead in _PTBXL_LEADS:
            spans = {kind: joined([(0, len(leads[lead]))])} if kind else {}
            yield Example("ptbxl", path.stem, fs_hz, leads[lead], spans, varied=True)


def _piece(example: Example, first: int, end: int) -> Example:
    spans = {
        kind: joined((own.clip(first, end) - first).tolist()) for kind, own in example.spans.items()
    }
    return replace(example, signal=example.signal[first:end], spans=spans, varied=True)


def _through_another_device(
    example: Example, noises: list[np.ndarray], rng: Rng, paces: tuple[float, float] = (0.9, 1.12)
) -> Example:
    """With another band, another pace, and some real noise."""
    signal = np.nan_to_num(example.signal - np.nanmedian(example.signal)).astype(np.float64)
    fs_hz = example.fs_hz * log_uniform(rng, *paces)
    if rng.random() < 0.6:
        signal = filtered(signal, fs_hz, log_uniform(rng, 0.1, 1.5), log_uniform(rng, 20, 100))
    for part in episodes(rng, len(signal), 5 * fs_hz, 40 * fs_hz):
        noise = noises[rng.integers(len(noises))]
        noise = noise[rng.integers(len(noise) // 2) :][: len(signal[part])]
        signal[part] += (noise - noise[0]) * signal[part].std() * log_uniform(rng, 0.01, 0.3)
    return replace(example, signal=signal.astype(np.float32), fs_hz=fs_hz, varied=True)


def _without_qrs(record: Record, rng: Rng) -> np.ndarray:
    """With stretches of P waves alone, as in heart block."""
    signal, peaks, fs_hz = record.signal_mv.copy(), record.beat_samples, record.fs_hz
    for part in episodes(rng, len(peaks) - 1, 4, 40)[1::2]:
        for peak, following in zip(peaks[part], peaks[1:][part], strict=True):
            first = max(peak - round(0.08 * fs_hz), 0)
            end = max(following - round(0.26 * fs_hz), min(first + round(0.3 * fs_hz), following))
            hiss = rng.normal(0, 0.01, end - first)
            signal[first:end] = np.linspace(signal[first], signal[end], end - first) + hiss
    return signal


def _in_noise(record: Record, noises: list[np.ndarray], rng: Rng) -> np.ndarray:
    """With stretches of noise that may bury the ECG, or stand in its place."""
    signal, fs_hz = record.signal_mv.copy(), record.fs_hz
    size = qrs_size(signal, fs_hz, record.beat_samples)
    for part in episodes(rng, len(signal), 5 * fs_hz, 30 * fs_hz):
        noise, count = noises[rng.integers(len(noises))], len(signal[part])
        noise = noise[rng.integers(len(noise) // 2) :][:count]
        if rng.random() < 0.15:
            noise = coloured(rng, count, fs_hz, log_uniform(rng, 8, 25), fs_hz)
        signal[part] *= rng.random() < 0.8
        signal[part] += noise * size * log_uniform(rng, 0.02, 1)
    return signal


def _spoiled(
    database: str, record: Record, noises: list[np.ndarray], rng: Rng
) -> Iterator[Example]:
    """Five minutes of it in noise, and three with pauses. Neither says anything of AF."""
    for minutes in (5, 3):
        end = round(minutes * 60 * record.fs_hz)
        kept = record.beat_samples[record.beat_samples < end]
        short = replace(record, signal_mv=record.signal_mv[:end], beat_samples=kept)
        signal = _in_noise(short, noises, rng) if minutes == 5 else _without_qrs(short, rng)
        yield _example(f"spoiled {database}", replace(short, signal_mv=signal), varied=True)


def _spliced_runs(record: Record, rng: Rng) -> Iterator[Example]:
    """Its own V beats, one on the heels of another at 110 to 190 a minute, as made-up VT."""
    fs_hz, signal = record.fs_hz, record.signal_mv
    reach = np.arange(round(-0.12 * fs_hz), round(0.4 * fs_hz))
    peaks = record.beat_samples[2:-2][record.beat_symbols[2:-2] == "V"]
    if len(peaks) < 10:
        return
    beats = signal[(peaks[:, None] + reach).clip(0, len(signal) - 1)]
    beats = beats - np.linspace(beats[:, 0], beats[:, -1], len(reach), axis=1)
    for _ in range(6):
        alike = beats[np.argsort(np.abs(beats - rng.choice(beats)).sum(axis=1))[:5]]
        intervals = rng.normal(1, rng.uniform(0.005, 0.04), 40) * 60 / rng.uniform(110, 190)
        starts = np.round(np.cumsum(intervals) * fs_hz).astype(int)
        run = np.zeros(starts[-1] + len(reach), np.float32)
        np.add.at(run, starts[:, None] + reach - reach[0], rng.choice(alike, len(starts)))
        spans = {"vt": joined([(0, len(run))])}
        yield Example("spliced", record.name, fs_hz, run, spans, varied=True)


def _about_fibrillation(example: Example, noises: list[np.ndarray], rng: Rng) -> Iterator[Example]:
    """Each episode's opening, which matters most; and the same at a pace that no VF has."""
    for first, end in example.during("vf").tolist():
        if end - first >= 6 * example.fs_hz:
            opening = _piece(example, first, min(end, first + round(25 * example.fs_hz)))
            opening = replace(opening, database="opening")
            yield opening
            yield from (_through_another_device(opening, noises, rng) for _ in range(3))
            slowed = _through_another_device(opening, noises, rng, (0.28, 0.48))
            yield replace(slowed, database="slowed", spans={})


def _paths(folder: Path) -> list[Path]:
    return [path.with_suffix("") for path in sorted(folder.glob("*.atr"))]


def training_examples(data: Path) -> Iterator[Example]:
    """`data` holds mitdb, svdb, cudb, vfdb, nstdb, cinc2017 and ptbxl."""
    rng, noises = np.random.default_rng(0), []
    for name in ("bw", "em", "ma"):
        for noise in _read(data / "nstdb" / name)[1].values():
            noises.append((noise / noise.std())[: round(_NOISE_SHARE * len(noise))])
    for database in ("cudb", "vfdb"):
        for path in _paths(data / database):
            for index, record in enumerate(annotated_leads(path)):
                yield (example := _example(database, record, varied=index > 0))
                yield _through_another_device(example, noises, rng)
                yield from _about_fibrillation(example, noises, rng)
    beat_records = {
        "mitdb": [data / "mitdb" / str(number) for number in mitdb.DS1],
        "svdb": _paths(data / "svdb"),
    }
    for database, paths in beat_records.items():
        for path in paths:
            for index, record in enumerate(annotated_leads(path)):
                yield (example := _example(database, record, varied=index > 0))
                if not record.flutter:
                    part = _piece(
                        example,
                        index * len(example.signal) // 2,
                        (2 * index + 1) * len(example.signal) // 4,
                    )
                    yield _through_another_device(part, noises, rng, (1.1, 1.6))
                yield from _spliced_runs(record, rng)
                if not index and not record.flutter:
                    yield from _spoiled(database, record, noises, rng)
    for strip in strips(data / "cinc2017", held_out=False):
        yield strip
        for _ in range(_COPIES.get(strip.label, 0)):
            yield _through_another_device(strip, noises, rng, (0.85, 1.18))
    yield from _ptbxl(data / "ptbxl")
