"""Which windows each network is shown, how often, and for how long."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leanbeat.ecg.beats import OWN, Beats
from leanbeat.ecg.metrics.episodes import covered
from leanbeat.ecg.monitor.live import FRAME, Classifier
from leanbeat.gateway.episode_training import networks
from leanbeat.gateway.episode_training.replay import Observed, af_windows
from leanbeat.train.recipes import TrainingRecipe

FOLDS = 5
_SCOPE_S = 256 / 60
_REPEATS, _PERIOD = 31, 33  # two features of a frame: see lb_describe_period
_MOSTLY = 0.7  # of a window lies in the rhythm that it is to teach


@dataclass(frozen=True)
class Task:
    classes: tuple[str, ...]  # the first is everything else; the others are kinds of span
    # The share of the training windows that come from each database and class.
    shares: dict[tuple[str, str], float]
    # Within one of those, a person with n windows gets n ** evenness of the draws.
    evenness: float
    windows: int
    dropout: float
    recipe: TrainingRecipe


_RECIPE = TrainingRecipe(1, 8e-3, batch_size=512, weight_decay=0.1, class_weight_power=0)
AF = Task(
    ("other", "af"),
    {
        ("cinc2017", "other"): 0.52,
        ("cinc2017", "af"): 0.13,
        ("mitdb", "other"): 0.08,
        ("mitdb", "af"): 0.02,
        ("svdb", "other"): 0.1,
        ("vfdb", "af"): 0.01,
        ("ptbxl", "other"): 0.11,
        ("ptbxl", "af"): 0.03,
    },
    evenness=0.5,
    windows=500_000,
    dropout=0.12,
    recipe=replace(_RECIPE, weight_decay=0.4),
)
VF = Task(
    ("other", "vt", "vf"),
    {
        ("cudb", "vf"): 0.09,
        ("vfdb", "vf"): 0.04,
        ("opening", "vf"): 0.11,
        ("mitdb", "vf"): 0.005,
        ("vfdb", "vt"): 0.03,
        ("spliced", "vt"): 0.08,
        ("cudb", "other"): 0.15,
        ("vfdb", "other"): 0.13,
        ("slowed", "other"): 0.06,
        ("mitdb", "other"): 0.04,
        ("svdb", "other"): 0.05,
        ("cinc2017", "other"): 0.08,
        ("ptbxl", "other"): 0.015,
        ("spoiled mitdb", "other"): 0.05,
        ("spoiled svdb", "other"): 0.07,
    },
    evenness=0.5,
    windows=500_000,
    dropout=0.02,
    recipe=_RECIPE,
)


def fold_of(person: str) -> int:
    return zlib.crc32(person.encode()) % FOLDS


@dataclass(frozen=True)
class Table:
    """A row for each window that has one label."""

    features: np.ndarray
    labels: np.ndarray
    databases: np.ndarray
    people: np.ndarray
    folds: np.ndarray


def _labels(task: Task, observed: Observed, spans: np.ndarray) -> np.ndarray:
    """-1 where the rhythm changes within the window, or is not known."""
    shares = {
        kind: covered(observed.example.during(kind), *spans.T) / np.diff(spans).ravel()
        for kind in (*task.classes[1:], "unsure", *(["irregular"] if task is AF else []))
    }
    labels = np.where(sum(shares.values()) <= 1 - _MOSTLY, 0, -1)
    for index, kind in enumerate(task.classes[1:], 1):
        labels[shares[kind] >= _MOSTLY] = index
    return labels


def _frames(observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    found = observed.findings
    frames = found[(found["kind"] == FRAME) & (found["length"] > 0)]
    ends = frames["sample"]
    return np.column_stack([ends - round(_SCOPE_S * observed.example.fs_hz), ends]), frames[
        "values"
    ]


def _is_plainly_vt(features: np.ndarray) -> np.ndarray:
    """Regular, and under 165 a minute. Much of what vfdb calls VT cannot be told from flutter."""
    return np.asarray((features[:, _REPEATS] > 0.6) & (features[:, _PERIOD] > 0.49))


def table(task: Task, classifier: Classifier, corpus: Sequence[Observed]) -> Table:
    parts, people, databases = [], dict[str, int](), {database for database, _ in task.shares}
    for observed in corpus:
        example = observed.example
        if example.database not in databases:
            continue
        spans, features = af_windows(classifier, observed) if task is AF else _frames(observed)
        labels = _labels(task, observed, spans)
        known = labels >= 0
        if task is VF and example.database != "spliced":
            known &= (labels != VF.classes.index("vt")) | _is_plainly_vt(features)
        whose = (
            example.database,
            people.setdefault(example.person, len(people)),
            fold_of(example.person),
        )
        parts.append(
            (features[known], labels[known], *(np.full(known.sum(), own) for own in whose))
        )
    return Table(*map(np.concatenate, zip(*parts, strict=True)))


def fitted(
    task: Task, rows: Table, without_fold: int | None = None, seed: int = 0
) -> networks.Weights:
    chances = np.zeros(len(rows.labels))
    for (database, kind), share in task.shares.items():
        own = (rows.databases == database) & (rows.labels == task.classes.index(kind))
        own &= rows.folds != without_fold
        if own.any():
            weights = np.bincount(rows.people[own])[rows.people[own]] ** (task.evenness - 1)
            chances[own] = share * weights / weights.sum()
    drawn = np.random.default_rng(seed).choice(
        len(chances), task.windows, p=chances / chances.sum()
    )
    windows, people = rows.features[drawn, None], rows.people[drawn]
    train = Beats(windows, rows.labels[drawn], people, drawn, task.classes, OWN)
    return networks.weights_of(networks.int8_graph(train, task.recipe, task.dropout, seed))
