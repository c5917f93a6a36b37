"""The user's own data as `Beats`: a file of labelled windows, or a folder of annotated records."""

from __future__ import annotations

import hashlib
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.base.progress import Progress, tracked
from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.beats import OWN, Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets.cutting import cut_records
from leanbeat.ecg.datasets.download import sha256
from leanbeat.ecg.datasets.physionet import Database, digest_of
from leanbeat.ecg.datasets.targets import labels_for, listed
from leanbeat.ecg.datasets.tasks import Task
from leanbeat.ecg.datasets.window_files import WindowFile
from leanbeat.ecg.outputs import Output, Shape, join_labels
from leanbeat.ecg.records import BEAT_SYMBOLS, read_record
from leanbeat.ecg.windows.cut import MIN_SAMPLES, InputRecipe

Classes = tuple[str, ...]


def _sides(shape: Shape) -> list[int]:
    return [side for side in shape if side > 1]


def _windows(file: WindowFile, card: Card) -> np.ndarray:
    """The file's inputs, as the model takes them."""
    recipe, wanted, count = card.input, card.input_shapes, len(file)
    given = tuple(array.shape[1:] for array in file.inputs)
    if list(map(_sides, given)) == list(map(_sides, wanted)):
        rows = [array.reshape(count, -1) for array in file.inputs]
        return np.concatenate(rows, axis=1).reshape(count, *recipe.shape)
    if len(given) == 1:
        [array], sides = file.inputs, _sides(given[0])
        if sides == [math.prod(recipe.shape)]:  # a row holds one lead, or input, after the other
            by_lead = recipe.shape[::-1] if recipe.channels_last else recipe.shape
            return recipe.laid_out(array.reshape(count, *by_lead))
        if not card.inputs and given[0] == recipe.shape[::-1]:
            return np.ascontiguousarray(array.swapaxes(1, 2))
        if recipe.any_length and len(sides) == 1 == recipe.shape[0] and sides[0] >= MIN_SAMPLES:
            return array.reshape(count, 1, -1)
    more = ", with further inputs as x1, x2" if len(wanted) > 1 else ""
    have, takes = (" and ".join(map(str, own)) for own in (file.layouts()[0], wanted))
    raise InputError(
        f"the windows of {file.path} have shape {have}, and the model takes {takes}: give windows "
        f"that are cut as its own were{more}"
    )


def _labels(file: WindowFile, output: Output) -> np.ndarray:
    if not file.targets:
        return output.decide(np.zeros((len(file), output.size), np.float32))
    check_targets(file, len(output.parts))
    names = [file.classes] + [()] * (len(file.targets) - 1)
    each = zip(output.parts, file.targets, names, strict=True)
    return join_labels([labels_for(part, y, own, file.path) for part, y, own in each])


def check_targets(file: WindowFile, outputs: int) -> None:
    if len(file.targets) not in (0, outputs):
        raise InputError(
            f"the model has {outputs} outputs, and {file.path} has labels for {len(file.targets)}: "
            "give y, y1, y2 and so on, one for each; or none, and the source will be the teacher"
        )


def file_beats(file: WindowFile, card: Card) -> Beats:
    """In an order of their own, so that sorting the file's rows changes nothing."""
    windows, labels = _windows(file, card), _labels(file, card.output)
    # Windows that are the same get the same number, which keeps them on one side of a split.
    marks = [hashlib.sha256(window.tobytes()).hexdigest() for window in windows + np.float32(0)]
    numbers = np.unique(marks, return_inverse=True)[1]
    records = 0 * numbers if file.records is None else file.records
    beats = Beats(
        windows,
        labels,
        records,
        numbers,
        card.classes,
        OWN,
        labelled_for=card.output,
        has_labels=bool(file.targets),
        targets=file.targets,
    )
    return beats[np.lexsort((labels.reshape(len(labels), -1).sum(axis=1), numbers, records))]


def file_fingerprint(beats: Beats) -> str:
    running = hashlib.sha256((beats.windows + np.float32(0)).data)
    running.update(
        np.ascontiguousarray(beats.labels, "<i8" if beats.labels.ndim == 1 else "<f4").data
    )
    running.update(np.ascontiguousarray(beats.records, "<i8").data)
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
            f"annotations do not give the classes {listed(classes)}: name the model's outputs "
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
        raise InputError(f"the records in {folder} have no beats of {listed(classes)}: give others")
    windows = np.concatenate([recipe.by_lead(row.windows) for row in rows], axis=1)
    return replace(rows[0], windows=recipe.laid_out(windows))
