"""The user's own data as `Beats`: a file of labelled windows, or a folder of annotated records."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.base.progress import Progress, tracked
from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.beats import OWN, Beats
from leanbeat.ecg.datasets.cutting import cut_records
from leanbeat.ecg.datasets.download import sha256
from leanbeat.ecg.datasets.physionet import Database, digest_of
from leanbeat.ecg.datasets.tasks import Task
from leanbeat.ecg.datasets.window_files import WindowFile
from leanbeat.ecg.records import BEAT_SYMBOLS, read_record
from leanbeat.ecg.windows.cut import MIN_SAMPLES, InputRecipe

Classes = tuple[str, ...]


def _listed(names: list[str] | Classes) -> str:
    return ", ".join(names[:8]) + ", ..." * (len(names) > 8)


def _label_numbers(file: WindowFile, classes: Classes) -> np.ndarray:
    """A label is a class's name, or else its place among the classes, from 0."""
    distinct, places = np.unique(file.labels, return_inverse=True)
    names = distinct.tolist()
    if file.classes and not set(names) <= set(file.classes):
        own = {str(index): name for index, name in enumerate(file.classes)}
        names = [own.get(name, name) for name in names]
    by_name = {name: index for index, name in enumerate(classes)}
    by_place = {str(index): index for index in range(len(classes))}
    known = by_place if len(by_place.keys() & names) > len(by_name.keys() & names) else by_name
    if strangers := [name for name in names if name not in known]:
        raise InputError(
            f"{file.path} has labels that the model does not have ({_listed(strangers)}): its "
            f"classes are {_listed(classes)}, or 0 to {len(classes) - 1} by number. Leave those "
            "windows out, or label them anew"
        )
    return np.array([known[name] for name in names], np.int64)[places]


def file_beats(file: WindowFile, recipe: InputRecipe, classes: Classes) -> Beats:
    """In an order of their own, so that sorting the file's rows changes nothing."""
    windows, (leads, samples) = file.windows, recipe.shape
    if windows.shape[1:] == (1, leads * samples):  # a row holds one lead after the other
        windows = windows.reshape(-1, leads, samples)
    free = recipe.any_length and windows.shape[1] == leads and windows.shape[2] >= MIN_SAMPLES
    if windows.shape[1:] != (leads, samples) and not free:
        raise InputError(
            f"the windows of {file.path} have shape {windows.shape[1:]}, and the model takes "
            f"({leads}, {samples}), as (leads, samples): give windows that are cut as its own were"
        )
    labels = _label_numbers(file, classes)
    # Windows that are the same get the same number, which keeps them on one side of a split.
    marks = [hashlib.sha256(window.tobytes()).hexdigest() for window in windows + np.float32(0)]
    numbers = np.unique(marks, return_inverse=True)[1]
    records = 0 * numbers if file.records is None else file.records
    beats = Beats(windows, labels, records, numbers, classes, OWN)
    return beats[np.lexsort((labels, numbers, records))]


def file_fingerprint(beats: Beats) -> str:
    running = hashlib.sha256((beats.windows + np.float32(0)).data)
    running.update(np.array([beats.labels, beats.records], "<i8").data)
    return running.hexdigest()


def annotated_records(folder: Path) -> list[str]:
    """The names of those with reference annotations, without the hidden files of macOS."""
    return sorted(path.stem for path in folder.glob("[!.]*.atr") if path.is_file())


def folder_fingerprint(folder: Path) -> str:
    return digest_of(name + sha256(folder / f"{name}.atr") for name in annotated_records(folder))


def folder_task(folder: Path, classes: Classes) -> Task:
    """A record's number is its place among the task's records."""
    if set(classes) <= SYMBOLS.keys():
        symbols = SYMBOLS
    elif set(classes) <= set(BEAT_SYMBOLS):
        symbols = {name: name for name in classes}
    else:
        raise InputError(
            f"annotations do not give the classes {_listed(classes)}: name the model's outputs "
            "with --classes, as AAMI classes (N,S,V,F,Q) or as beat symbols (N,L,R,V,A)"
        )
    names = annotated_records(folder)
    if lacking := [name for name in names if not (folder / f"{name}.hea").is_file()]:
        raise InputError(f"{folder} is incomplete: copy {lacking[0]}.hea into it")
    return Task(Database(OWN, "given", tuple(names), ()), classes, symbols)


def folder_beats(folder: Path, recipe: InputRecipe, classes: Classes, progress: Progress) -> Beats:
    """Beats of other types than `classes` are left out, as they are of MIT-BIH."""
    task, names, rows = folder_task(folder, classes), annotated_records(folder), []
    for leads in [(lead,) for lead in recipe.leads] if recipe.every_lead else [recipe.leads]:
        records = (
            replace(read_record(folder / name, leads), name=str(number))
            for number, name in enumerate(tracked(names, f"cutting {recipe.unit}s", progress))
        )
        rows.append(cut_records(records, task, replace(recipe, every_lead=False), classes))
    if not len(rows[0]):
        raise InputError(
            f"the records in {folder} have no beats of {_listed(classes)}: give others"
        )
    return replace(rows[0], windows=np.concatenate([row.windows for row in rows], axis=1))
