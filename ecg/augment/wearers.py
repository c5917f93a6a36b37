"""More training beats for a model of new wearers: varied records, as the front end cuts them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from leanbeat.base.progress import Progress, tracked
from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.augment import vary
from leanbeat.ecg.augment.noise import Recorded, Rng, episodes
from leanbeat.ecg.augment.retime import retime
from leanbeat.ecg.augment.runs import tachycardia, with_run, with_strained_run
from leanbeat.ecg.beats import Beats, join
from leanbeat.ecg.datasets import svdb
from leanbeat.ecg.datasets.cutting import labels_of
from leanbeat.ecg.datasets.tasks import Task
from leanbeat.ecg.front import Front
from leanbeat.ecg.metrics.matching import WINDOW_S, in_flutter, pairs
from leanbeat.ecg.records import Record, read_record
from leanbeat.ecg.splits import Split
from leanbeat.ecg.windows.cut import InputRecipe

COPIES = {"inter": 4, "intra": 3}  # of each record
_ORIGINALS = 3  # times that a record counts as it is, so that made-up beats do not outweigh it
# Shares of a copy's parts: those whose beats are set to other rhythms, and those of them whose V
# beats are subtle.
_RETIMED, _SUBTLE = 0.48, 0.42
_RUNS = (*[with_run] * 4, *[with_strained_run] * 2)  # that are spliced into each copy
_STRIPS, _STARTS = 14, 5  # for each copy: noisy strips and fast starts
_RUN_BEATS = 60  # about so many are kept of a run and the beats about it
# Most beats are plainly normal: on time, and of the normal shape. Few of those are kept, whatever
# their label, so that thinning them does not change the odds which the network learns.
_PLAIN_SHARE = 0.12
_PREMATURITY, _MISS = (0, 4, 15), 22  # features of a window: see ecg/front/front_wearer.h
# A fast beat is never plain: a ventricular tachycardia looks so too. Were fast normal beats
# thinned, the spliced ventricular ones would outnumber them, and a sinus tachycardia would be V.
_INTERVAL, _FAST = 14, -0.44  # a feature, and its value at 0.58 s
_WIDTH, _NARROW = 30, -0.15  # a feature, and its value for a QRS of about normal width
_MOST_ECTOPIC = 300  # of one class, in a copy. A network learns the quirks of a wearer with more.
# How many times a beat counts. A missed ectopic beat is the worse error, but in a noisy strip that
# leaning would make V beats of the noise.
_LEANING, _IN_A_STRIP = {"S": 1.3, "V": 2.2}, 3.5


@dataclass(frozen=True)
class Cut:
    """What the front end found in a varied signal."""

    windows: np.ndarray
    symbols: np.ndarray
    beats: np.ndarray  # which of the whole record's beats each is, or is near to
    is_strip: bool = False

    def __getitem__(self, which: np.ndarray) -> Cut:
        return Cut(self.windows[which], self.symbols[which], self.beats[which], self.is_strip)

    def repeated(self, shares: np.ndarray | float, rng: Rng) -> Cut:
        """Each beat as often, on average, as its share and its class say."""
        times = np.full(len(self.symbols), _IN_A_STRIP if self.is_strip else 1.0)
        if not self.is_strip:
            for name, leaning in _LEANING.items():
                times[np.isin(self.symbols, list(SYMBOLS[name]))] = leaning
        counts = (times * shares + rng.random(len(times))).astype(int)
        return self[np.arange(len(times)).repeat(counts)]

    def of_a_run(self, about: float, rng: Rng) -> Cut:
        """About so many beats. A lead can show a V beat as narrow and normal: a run of those would
        teach that a sinus tachycardia is V."""
        features = self.windows[:, -1]
        hidden = (features[:, _WIDTH] < _NARROW) & (features[:, _MISS] < 0.4)
        drawn = rng.random(len(features)) * (len(features) + 1) < about
        return self[drawn & ~(hidden & (self.symbols == "V"))]


@dataclass(frozen=True)
class Copier:
    """Of one record."""

    whole: Record
    other: np.ndarray | None  # its second lead
    recipe: InputRecipe
    recorded: Recorded

    def cut(self, record: Record, signal: np.ndarray, beats: slice) -> Cut:
        """Noise that the detector takes for a beat counts as N: the label that raises no doubt."""
        found = Front(record.fs_hz, self.recipe).whole(signal)
        ours, theirs = pairs(record.beat_samples, found.beats, WINDOW_S * record.fs_hz)
        symbols = np.full(len(found.beats), "N")
        symbols[theirs] = record.beat_symbols[ours]
        near = np.searchsorted(record.beat_samples, found.beats)
        near[theirs] = ours
        cut = Cut(found.windows, symbols, (beats.start + near).clip(max=beats.stop - 1))
        return cut[~in_flutter(record, found.beats)]

    def _spoiled(
        self, record: Record, beats: slice, rng: Rng, noisiest: float, jolted: float
    ) -> Cut:
        record = vary.another_device(record, rng, 1.15)
        noise = vary.passing_noise(
            record, rng, self.recorded, noisiest / 25, noisiest, rng.random()
        )
        signal = record.signal_mv + noise
        if rng.random() < jolted:
            signal = signal + vary.passing_jolts(record, rng)
        if rng.random() < 0.04:
            signal = signal + vary.pacing_spikes(record, rng)
        if rng.random() < 0.05:
            signal = vary.with_gain_steps(signal, record.fs_hz, rng)
        if rng.random() < 0.08:
            signal = vary.with_lost_packets(signal, record.fs_hz, rng)
        return self.cut(record, signal, beats)

    def _anywhere(self, count: int, rng: Rng) -> slice:
        total = len(self.whole.beat_samples)
        first = int(rng.integers(max(1, total - count)))
        return slice(first, min(first + count, total))

    def mild(self, rng: Rng) -> Iterator[Cut]:
        """The same wearer once more."""
        record = vary.another_device(self.whole, rng, 1.03)
        noise = vary.passing_noise(record, rng, self.recorded, 0.004, 0.02, rng.random())
        yield self.cut(record, record.signal_mv + noise, slice(0, len(record.beat_samples)))

    def varied(self, rng: Rng) -> Iterator[Cut]:
        """In parts, each of them another wearer who is met for the first time."""
        views = [vary.another_view(self.whole, self.other, rng) for _ in range(3)]
        for beats in episodes(rng, len(self.whole.beat_samples), 150, 900):
            if beats.stop - beats.start >= 3:
                record = vary.excerpt(views[rng.integers(len(views))], beats)
                retimed = rng.random() < _RETIMED
                subtle = retimed and rng.random() < _SUBTLE
                record = retime(record, rng, subtle) if retimed else record
                yield self._spoiled(record, beats, rng, 0.05 if subtle else 0.1, 0.05)
        if len(self.whole.beat_samples) < 3:
            return
        for _ in range(_STRIPS):
            beats = self._anywhere(int(rng.integers(8, 45)), rng)
            record = vary.excerpt(views[rng.integers(len(views))], beats, rng.uniform(0.03, 0.4))
            yield replace(self._spoiled(record, beats, rng, 0.3, 0.7), is_strip=True)
        for splice in _RUNS:
            view = views[rng.integers(len(views))]
            beats = self._anywhere(int(rng.integers(20, 90)), rng)
            record = splice(vary.excerpt(view, beats), view, rng, 0.26)
            yield self._spoiled(record, beats, rng, 0.05, 0.03).of_a_run(_RUN_BEATS, rng)

    def fast_starts(self, rng: Rng) -> Iterator[Cut]:
        """Recordings that begin in a tachycardia, where shape alone tells V from N."""
        view = vary.another_view(self.whole, self.other, rng)
        for _ in range(_STARTS):
            cut = self._spoiled(tachycardia(view, rng), self._anywhere(1, rng), rng, 0.04, 0)
            yield cut.of_a_run(_RUN_BEATS / 2, rng)


def _kept_shares(cut: Cut, record: Record) -> np.ndarray:
    features = cut.windows[:, -1]
    plain = (features[:, _PREMATURITY].min(axis=1) > -0.15) & (features[:, _MISS] < 0.25)
    shares = np.where(plain & (features[:, _INTERVAL] > _FAST), _PLAIN_SHARE, 1)
    for name in "SV":
        count = np.isin(record.beat_symbols, list(SYMBOLS[name])).sum()
        own = np.isin(cut.symbols, list(SYMBOLS[name]))
        own &= cut.symbols == record.beat_symbols[cut.beats]
        shares[own] *= min(1, _MOST_ECTOPIC / max(count, 1))
    return shares


def _as_beats(cut: Cut, number: int, record: Record, task: Task, like: Beats) -> Beats:
    """A beat of none of the classes has the label -1."""
    labels = labels_of(cut.symbols, task, like.classes)
    records, samples = np.full(len(labels), number), record.beat_samples[cut.beats]
    return replace(like, windows=cut.windows, labels=labels, records=records, samples=samples)


def _copies(
    copier: Copier, number: int, allowed: np.ndarray, task: Task, like: Beats, split: Split
) -> Iterator[Beats]:
    """Of the record's beats that are `allowed`."""
    record, mild, rng = copier.whole, split.protocol == "intra", np.random.default_rng(number)
    cuts = (
        [] if mild else [copier.cut(record, record.signal_mv, slice(0, len(allowed)))] * _ORIGINALS
    )
    for _ in range(COPIES[split.protocol]):
        cuts += copier.mild(rng) if mild else copier.varied(rng)
    for cut in cuts:
        kept = cut if mild else cut.repeated(_kept_shares(cut, record), rng)
        beats = _as_beats(kept, number, record, task, like)
        yield beats[(beats.labels >= 0) & allowed[kept.beats]]


def _fast_starts(copier: Copier, number: int, task: Task, like: Beats) -> Iterator[Beats]:
    """All their beats look plain beside one another, so `_copies` would keep too few of them."""
    rng = np.random.default_rng((number, 1))
    for _ in range(COPIES["inter"] if len(copier.whole.beat_samples) >= 3 else 0):
        for cut in copier.fast_starts(rng):
            beats = _as_beats(cut.repeated(1, rng), number, copier.whole, task, like)
            yield beats[beats.labels >= 0]


def with_copies(
    train: Beats,
    task: Task,
    paths: Mapping[int, Path],
    recipe: InputRecipe,
    split: Split,
    progress: Progress,
    more: Mapping[int, Path] | None = None,
    recorded: Recorded = (),
) -> Beats:
    """Beats of `train`, copies of those alone, and the `more` records of svdb with their copies.

    The intra protocol's wearers are not new, so its copies are mild, and all their beats are kept.
    """
    mild, more = split.protocol == "intra", more or {}
    parts, starts = [train if mild else train[:0]], list[Beats]()
    for number in tracked([*np.unique(train.records).tolist(), *more], "varying records", progress):
        path = more.get(number) or paths[number]
        record = read_record(path, svdb.LEADS if number in more else recipe.leads)
        copier = Copier(record, None if mild else vary.other_lead(path, record), recipe, recorded)
        trained_on = train.samples[train.records == number]
        allowed = np.isin(record.beat_samples, trained_on) | (number in more)
        parts += _copies(copier, number, allowed, task, train, split)
        if not mild:
            starts += _fast_starts(copier, number, task, train)
    return join(parts + starts)
