"""Windows that are already cut, from a NumPy file or a table of one window a row."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Container, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.base.files import read_text
from leanbeat.ecg.datasets.targets import label_text, number
from leanbeat.ecg.outputs import Shape
from leanbeat.ecg.windows.cut import MAX_LEADS, MAX_SAMPLES

MAX_BYTES = 2_000_000_000  # of a file, unpacked
_MOST_ARRAYS = 32  # inputs, or outputs
_WINDOW_NAMES = ("x", "windows", "beats", "signals", "data")
LABEL_NAMES = ("y", "label", "labels", "class", "target", "targets")
RECORD_NAMES = ("record", "records", "patient", "patients", "groups")
_INDEX_NAMES = ("", "unnamed: 0", "index", "id")
_SHEET_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_MISSING = ("", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "null", *_SHEET_ERRORS)


@dataclass(frozen=True)
class WindowFile:
    """The user's arrays, each with a row for every window, in the shapes that they were given."""

    path: Path | str  # or what to call arrays that came from no file
    inputs: tuple[np.ndarray, ...]  # float32: one for each of the model's inputs
    targets: tuple[np.ndarray, ...] = ()  # one for each of its outputs; none if unlabelled
    records: np.ndarray | None = None  # a number for each, where the file says whose they are
    classes: tuple[str, ...] = ()  # where the file names them in order

    def __len__(self) -> int:
        return len(self.inputs[0])

    def layouts(self) -> list[tuple[Shape, ...]]:
        """The shapes in which a network might take these inputs, the likeliest first."""
        shapes = tuple(array.shape[1:] for array in self.inputs)
        if len(shapes) > 1 or len(shapes[0]) > 2:
            return [shapes]
        if len(shapes[0]) == 2 and min(shapes[0]) > 1:
            return [shapes, (shapes[0][::-1],)]
        samples = math.prod(shapes[0])
        return [((1, samples),), ((samples, 1),), ((samples,),)]


def _input(path: Path | str, array: np.ndarray, alone: bool) -> np.ndarray:
    if (
        array.ndim < 1 + alone
        or array.dtype.kind not in "fiu" + "b" * (not alone)
        or not array.size
    ):
        raise InputError(
            f"the windows of {path} are {array.dtype} of shape {array.shape}: "
            "give numbers of shape (windows, leads, samples)"
        )
    sides = array.shape[1:]
    if max(sides, default=1) > MAX_SAMPLES or (
        alone and len(sides) == 2 and min(sides) > MAX_LEADS
    ):
        raise InputError(
            f"the windows of {path} have shape {array.shape}: give (windows, leads, samples), "
            f"with up to {MAX_LEADS} leads and {MAX_SAMPLES} samples"
        )
    with np.errstate(over="ignore"):
        array = np.ascontiguousarray(array, np.float32)
    if len(bad := np.flatnonzero(~np.isfinite(array).reshape(len(array), -1).all(axis=1))):
        raise InputError(
            f"{path} has NaN, infinity or a missing value in {len(bad)} of its windows, first in "
            f"window {bad[0] + 1}: leave those out, or fill them"
        )
    return array


def checked_windows(
    path: Path | str,
    inputs: Sequence[np.ndarray],
    targets: Sequence[np.ndarray] = (),
    records: np.ndarray | None = None,
    classes: tuple[str, ...] = (),
) -> WindowFile:
    inputs = [_input(path, array, len(inputs) == 1) for array in inputs]
    count = len(inputs[0])
    for array in targets:
        if array.dtype.kind not in "biufSU":
            raise InputError(f"the labels of {path} are {array.dtype}: give names or numbers")
    named = [("inputs", own) for own in inputs] + [("labels", own) for own in targets]
    for name, array in named + ([] if records is None else [("records", records)]):
        if array.shape[:1] != (count,) or not array.size or (name == "records" and array.ndim > 1):
            raise InputError(
                f"{path} has {count} windows and {name} of shape {array.shape}: "
                "give one for each window"
            )
    numbers = None if records is None else np.unique(records, return_inverse=True)[1]
    return WindowFile(path, tuple(inputs), tuple(targets), numbers, classes)


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} holds over {MAX_BYTES / 1e9:g} GB: give a part of its windows")


def _read_archive(path: Path) -> WindowFile:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            _check_size(path, sum(member.file_size for member in archive.zip.infolist()))
            arrays = {name.lower(): archive[name] for name in archive.files}
    except InputError:
        raise
    except Exception as error:  # the archive, its codecs and NumPy each have their own
        if "pickle" in str(error):
            raise InputError(
                f"{path} holds pickled objects, which could run code and are never loaded: "
                "save plain arrays, with names as `labels.astype(str)`"
            ) from error
        raise InputError(f"{path} is damaged or cut short ({error}): save it again") from error

    arrays = {name: array for name, array in arrays.items() if isinstance(array, np.ndarray)}
    inputs, targets = _series(arrays, _WINDOW_NAMES), _series(arrays, LABEL_NAMES)
    records, classes = (
        next((arrays[name] for name in names if name in arrays), None)
        for names in (RECORD_NAMES, ("classes",))
    )
    others = arrays.keys() - {*inputs, *targets, *RECORD_NAMES, "classes"}
    if not inputs and len(arrays) <= 2:  # saved without names: the windows are the larger
        by_size = sorted(arrays, key=lambda name: -arrays[name].size)
        inputs, targets = by_size[:1], by_size[1:]
    elif not inputs or (others and not targets):  # labels under another name must not be missed
        inputs = []
    if not inputs:
        raise InputError(
            f"{path} holds {', '.join(arrays) or 'no arrays'}: save the windows as x and any "
            "labels as y, with numpy.savez; further inputs as x1, x2, and outputs as y1, y2"
        )
    names = () if classes is None else tuple(label_text(classes.ravel(), path).tolist())
    x, y = ([arrays[name] for name in own] for own in (inputs, targets))
    return checked_windows(path, x, y, records, names)


def _series(arrays: Container[str], names: tuple[str, ...]) -> list[str]:
    """The first of `names` that is there, and then those like x1 and x2, in order."""
    first = [name for name in names if name in arrays][:1]
    numbered = (f"{names[0]}{gap}{n}" for n in range(_MOST_ARRAYS) for gap in ("", "_"))
    return first + [name for name in numbered if name in arrays]


def _read_array(path: Path) -> WindowFile:
    try:
        return checked_windows(path, [np.array(np.load(path, "r", allow_pickle=False))])
    except InputError:
        raise
    except Exception as error:  # as for an archive
        raise InputError(f"{path} is no array of numbers ({error}): save it again") from error


def _is_header(cells: list[str]) -> bool:
    """Of names, or of the column numbers that pandas writes for want of names."""
    numbers = [number(cell) for cell in cells[:-1] if cell]
    counted = len(numbers) > 2 and cells[-len(numbers) - 1 : -1] == [
        str(index) for index in range(len(numbers))
    ]
    return counted or 2 * numbers.count(None) > len(numbers)


def _without_preamble(text: str) -> str:
    """From the table's first line: past a spreadsheet's `sep=` and titles, and NumPy's comments."""
    errors = "|".join(map(re.escape, _SHEET_ERRORS))
    lines = [r"[\t;, ]*", "sep=.", rf" *(?!{errors})#[^\r\n]*"]
    if re.search(r"[\t;,]", text[:100_000]):  # else a row of one cell is a whole window
        lines.append(r'(?!["\s]*[-+.\d#])[^\t;,\r\n]+[\t;,]*')
    return re.sub(rf"\A(?>(?:{'|'.join(lines)})[\r\n])*", "", text)


def _read_table(path: Path) -> WindowFile:
    import pandas

    text = _without_preamble(read_text(path)).replace("\N{MINUS SIGN}", "-")
    lines = [line for line in text[:4_000_000].splitlines()[:20] if line.strip()]
    if not lines or "\0" in lines[0]:
        raise InputError(f"{path} is empty or is no table: give a .csv or .npz file of windows")
    separator = next((mark for mark in "\t;," if mark in lines[0]), None)
    if separator is None or (separator == "," and re.match(r"\s*[-\d]+,\d+ +[-\d]+,", lines[0])):
        rows = [line.split() for line in lines]
        separator = r"\s+"
    else:
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path} is no table ({error}): give one window a row") from error
    cells = [cell.strip() for cell in rows[0]]
    while cells and not cells[-1]:  # a separator that ends every line
        cells.pop()
    if len(cells) < 3:
        raise InputError(f"{path} has too few columns: give one window a row, its label last")

    header = [cell.lower() for cell in cells] if _is_header(cells) else []
    label = next((i for i, name in enumerate(header) if name in LABEL_NAMES), len(cells) - 1)
    record = next((i for i, name in enumerate(header) if name in RECORD_NAMES), None)
    if label == record:
        raise InputError(f"{path} has no labels: put them last, or in a column called label")
    skipped = {label, record, 0 if header and header[0] in _INDEX_NAMES else None}
    samples = [index for index in range(len(cells)) if index not in skipped]
    commas = any("," in cell for row in rows[bool(header) :] for cell in row[1:-1])
    try:
        table = pandas.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            decimal="," if commas else ".",
            header=None,
            names=range(len(rows[0]) + 1),
            skiprows=int(bool(header)),
            skipinitialspace=True,
            dtype=dict.fromkeys(range(len(rows[0]) + 1), str) | dict.fromkeys(samples, float),
            keep_default_na=False,
            na_values=dict.fromkeys(samples, _MISSING),
        )
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{path} is no table of numbers ({error}): give one window a row, its label last, "
            "and no other rows or columns of text"
        ) from error
    table = table[(table[label].fillna("") != "") | table[samples].notna().any(axis=1)]
    if table.empty:
        raise InputError(f"{path} has a header and no windows: give one window a row")
    longer = (table.iloc[:, len(cells) :].fillna("") != "").any(axis=1).to_numpy()
    if longer.any() or table.index.dtype.kind != "i":
        raise InputError(
            f"window {longer.argmax() + 1} of {path} has more than the first row's {len(cells)} "
            "columns: give every row the same length"
        )
    labels, records = (
        None if column is None else table[column].fillna("").to_numpy(str)
        for column in (label, record)
    )
    assert labels is not None
    return checked_windows(path, [table[samples].to_numpy()], [labels], records)


def read_windows(path: Path) -> WindowFile:
    """By its first bytes, so that its name does not matter."""
    _check_size(path, path.stat().st_size)
    with path.open("rb") as stream:
        start = stream.read(6)
    if start.startswith(b"PK\x03\x04"):
        return _read_archive(path)
    if start.startswith(b"\x93NUMPY"):
        return _read_array(path)
    if start.startswith((b"\x80", b"\x1f\x8b")):
        what = "a pickle, which could run code" if start[0] == 0x80 else "compressed"
        raise InputError(
            f"{path} is {what}: give a plain .csv file, or `numpy.savez(path, x=windows, y=labels)`"
        )
    return _read_table(path)
