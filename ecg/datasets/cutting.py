"""A task's records to labelled windows, and the cache that saves cutting them again."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from leanbeat.base.compiling import source_digest
from leanbeat.base.errors import InputError
from leanbeat.base.files import cache_folder, write_atomically
from leanbeat.base.progress import Progress, silent, tracked
from leanbeat.ecg import front
from leanbeat.ecg.beats import ARRAYS, Beats, join
from leanbeat.ecg.datasets.collection import Collection
from leanbeat.ecg.datasets.tasks import Task
from leanbeat.ecg.records import Record, Recording, read_record
from leanbeat.ecg.windows.cut import InputRecipe, cut_windows
from leanbeat.ecg.windows.slices import labelled_slices
from leanbeat.ecg.windows.strips import cut_strip, strip_samples

_CUT_VERSION = 2  # part of the cache's key: raise it when the same recipe gives other windows

Classes = tuple[str, ...]


def record_number(name: str) -> int:
    return int(name.lstrip("I"))


def labels_of(symbols: np.ndarray, task: Task, classes: Classes) -> np.ndarray:
    """-1 for a beat of none of the classes."""
    label_of = {s: index for index, name in enumerate(classes) for s in task.symbols.get(name, "")}
    return np.array([label_of.get(symbol, -1) for symbol in symbols], np.int64)


def _strip_labels(record: Record, task: Task, classes: Classes, span: range) -> list[bool]:
    """Every beat type and every rhythm that occurs anywhere in the span."""
    inside = (record.beat_samples >= span.start) & (record.beat_samples < span.stop)
    symbols = set(record.beat_symbols[inside])
    running = [code for start, code in record.rhythms if start <= span.start][-1:]
    rhythms = running + [code for start, code in record.rhythms if start in span]
    return [
        task.rhythms.get(name) in rhythms or not symbols.isdisjoint(task.symbols.get(name, ""))
        for name in classes
    ]


def _cut_record(record: Record, task: Task, recipe: InputRecipe, classes: Classes) -> Beats:
    signal, fs_hz, anchors = record.signal_mv, record.fs_hz, record.beat_samples
    labels = labels_of(record.beat_symbols, task, classes)
    wanted, slice_samples = labels >= 0, 0
    if recipe.cut == "strip":
        length = strip_samples(fs_hz, recipe)
        anchors = np.arange(0, len(signal) - length + 1, length)
        recording = Recording((record.lead,), fs_hz, signal[None], record.person)
        strips = [cut_strip(recording, start, recipe) for start in anchors.tolist()]
        truths = [_strip_labels(record, task, classes, range(a, a + length)) for a in anchors]
        windows = np.array(strips, np.float32).reshape(-1, *recipe.shape)
        labels = np.array(truths, bool).reshape(-1, len(classes))
    elif recipe.cut == "slice":
        slice_samples = round(recipe.samples * fs_hz / recipe.fs_hz)
        anchors, labels = labelled_slices(
            anchors[wanted], labels[wanted], len(signal), slice_samples
        )
        windows = cut_windows(signal, fs_hz, anchors, recipe)
    else:
        cut = front.wearer_windows if recipe.by_wearer else cut_windows
        windows = cut(signal, fs_hz, anchors, recipe)[wanted]
        anchors, labels = anchors[wanted], labels[wanted]
    numbers = np.full_like(anchors, record_number(record.name))
    return Beats(windows, labels, numbers, anchors, classes, task.database.name, slice_samples)


def cut_records(
    records: Iterable[Record], task: Task, recipe: InputRecipe, classes: Classes
) -> Beats:
    """Every window of `classes`, in record and then time order."""
    used = (record for record in records if record_number(record.name) not in task.leave_out)
    parts = [_cut_record(record, task, recipe, classes) for record in used]
    if len({part.slice_samples for part in parts}) > 1:
        raise InputError(f"the {task.database.title} records differ in rate: copy them again")
    beats = join(parts)
    if task.most_normal is None:
        return beats
    normal = np.flatnonzero(beats.labels == 0)
    # NumPy promises that RandomState's stream stays as it is, and stored models rely on that.
    dropped = np.random.RandomState(0).permutation(normal)[task.most_normal :]
    return beats[np.setdiff1d(np.arange(len(beats)), dropped)]


def _cut_collection(
    collection: Collection, folder: Path, recipe: InputRecipe, classes: Classes, progress: Progress
) -> Beats:
    """The first strip of each record."""
    records = collection.listing(folder).records
    windows = np.empty((len(records), *recipe.shape), np.float32)
    for index, listed in enumerate(tracked(records, "cutting strips", progress)):
        recording = collection.read(listed.files[0], recipe.leads, recipe.every_lead)
        person = listed.person or recording.person
        try:
            windows[index] = cut_strip(replace(recording, person=person), 0, recipe)
        except InputError as error:
            raise InputError(f"{listed.files[0]}: {error}") from error
    labels = np.array([[name in listed.labels for name in classes] for listed in records])
    numbers = np.array([n if own.number is None else own.number for n, own in enumerate(records)])
    labels = labels if recipe.multi_label else labels.argmax(axis=1)
    return Beats(windows, labels, numbers, 0 * numbers, classes, collection.name)


def task_beats(
    task: Task, folder: Path, recipe: InputRecipe, classes: Classes, progress: Progress = silent
) -> Beats:
    """All the task's windows, from the cache if these files were cut this way before."""
    database = task.database
    labelling = task.symbols, task.rhythms, task.leave_out, task.most_normal
    code = source_digest(front.SOURCES) if recipe.by_wearer or task.whole_records else None
    key = repr((_CUT_VERSION, code, database.fingerprint(folder), labelling, recipe, classes))
    cached = cache_folder() / "beats" / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.beats"
    with contextlib.suppress(OSError, SafetensorError, KeyError):
        arrays = load_file(cached)
        windows, labels, numbers, samples = (arrays[name] for name in ARRAYS)
        length = arrays["slice_samples"].item()
        return Beats(windows, labels, numbers, samples, classes, database.name, length)

    if isinstance(database, Collection):
        beats = _cut_collection(database, folder, recipe, classes, progress)
    else:
        names = [name for name in database.records if record_number(name) not in task.leave_out]
        names_left = tracked(names, f"cutting {recipe.unit}s", progress)
        records = (read_record(folder / name, recipe.leads) for name in names_left)
        beats = cut_records(records, task, recipe, classes)
    arrays = {name: getattr(beats, name) for name in ARRAYS}
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        write_atomically(cached, save(arrays | {"slice_samples": np.array([beats.slice_samples])}))
    return beats
