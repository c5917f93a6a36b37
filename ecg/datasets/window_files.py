"""Labelled windows that are already cut, from a NumPy archive or a table of one window a row."""

from __future__ import annotations

import csv
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.base.files import read_text
from leanbeat.ecg.windows.cut import MAX_LEADS, MAX_SAMPLES

MAX_BYTES = 2_000_000_000  # of a file, unpacked
_WINDOW_NAMES = ("x", "windows", "beats", "signals", "data")
_LABEL_NAMES = ("y", "label", "labels", "class", "target", "targets")
_RECORD_NAMES = ("record", "records", "patient", "patients", "groups")
_INDEX_NAMES = ("", "unnamed: 0", "index", "id")
_SHEET_ERRORS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_MISSING = ("", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "null", *_SHEET_ERRORS)


@dataclass(frozen=True)
class WindowFile:
    path: Path
    windows: np.ndarray  # float32 (windows, leads, samples)
    labels: np.ndarray  # text: names, or whole numbers
    records: np.ndarray | None = None  # a number for each, where the file says whose they are
    classes: tuple[str, ...] = ()  # where the file names them in order


def _number(text: str) -> float | None:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def _label_text(labels: np.ndarray, path: Path) -> np.ndarray:
    """2, 2.0 and 2.000e+00 are one label."""
    distinct, places = np.unique(labels, return_inverse=True)
    names = []
    for index, value in enumerate(distinct.tolist()):
        text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
        text = text.encode(errors="replace").decode()  # an array can hold half of a surrogate pair
        number = float(value) if isinstance(value, bool) else _number(text)
        if not text or (number is not None and not (math.isfinite(number) and number % 1 == 0)):
            raise InputError(
                f"window {np.argmax(places == index) + 1} of {path} has the label {text!r}, and a "
                "label is a name or a whole number: in a table, put it in the last column, and "
                "give every row the same length"
            )
        names.append(text if number is None else str(int(number)))
    return np.array(names)[places]


def _checked(
    path: Path,
    windows: np.ndarray,
    labels: np.ndarray,
    records: np.ndarray | None,
    classes: tuple[str, ...] = (),
) -> WindowFile:
    if windows.ndim == 2 or (windows.ndim == 3 and windows.shape[2] == 1):
        windows = windows.reshape(len(windows), 1, windows.shape[1])
    if windows.ndim != 3 or windows.dtype.kind not in "fiu" or not windows.size:
        raise InputError(
            f"the windows of {path} are {windows.dtype} of shape {windows.shape}: "
            "give numbers of shape (windows, leads, samples)"
        )
    if windows.shape[1] > MAX_LEADS or windows.shape[2] > MAX_SAMPLES:
        raise InputError(
            f"the windows of {path} have shape {windows.shape}: give (windows, leads, samples), "
            f"in that order, with up to {MAX_LEADS} leads and {MAX_SAMPLES} samples"
        )
    if labels.dtype.kind == "V":
        raise InputError(f"the labels of {path} are {labels.dtype}: give names or whole numbers")
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    elif labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all():
        labels = labels.argmax(axis=1)
    for name, array in (("labels", labels), ("records", records)):
        if array is not None and array.shape != (len(windows),):
            raise InputError(
                f"{path} has {len(windows)} windows and {name} of shape {array.shape}: "
                "give one for each window"
            )
    with np.errstate(over="ignore"):
        windows = np.ascontiguousarray(windows, np.float32)
    if len(bad := np.flatnonzero(~np.isfinite(windows).all(axis=(1, 2)))):
        raise InputError(
            f"{path} has NaN, infinity or a missing value in {len(bad)} of its windows, first in "
            f"window {bad[0] + 1}: leave those out, or fill them"
        )
    numbers = None if records is None else np.unique(records, return_inverse=True)[1]
    return WindowFile(path, windows, _label_text(labels, path), numbers, classes)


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
    windows, labels, records, classes = (
        next((arrays[name] for name in names if name in arrays), None)
        for names in (_WINDOW_NAMES, _LABEL_NAMES, _RECORD_NAMES, ("classes",))
    )
    if len(arrays) == 2 and windows is None:
        labels, windows = sorted(arrays.values(), key=np.size)
    if windows is None or labels is None:
        raise InputError(
            f"{path} holds {', '.join(arrays) or 'no arrays'}: "
            "save the windows as x and their labels as y, with numpy.savez"
        )
    names = () if classes is None else tuple(_label_text(classes.ravel(), path).tolist())
    return _checked(path, windows, labels, records, names)


def _is_header(cells: list[str]) -> bool:
    """Of names, or of the column numbers that pandas writes for want of names."""
    numbers = [_number(cell) for cell in cells[:-1] if cell]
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
    label = next((i for i, name in enumerate(header) if name in _LABEL_NAMES), len(cells) - 1)
    record = next((i for i, name in enumerate(header) if name in _RECORD_NAMES), None)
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
    return _checked(path, table[samples].to_numpy(), labels, records)


def read_windows(path: Path) -> WindowFile:
    """By its first bytes, so that its name does not matter."""
    _check_size(path, path.stat().st_size)
    with path.open("rb") as stream:
        start = stream.read(6)
    if start.startswith(b"PK\x03\x04"):
        return _read_archive(path)
    if start.startswith((b"\x80", b"\x93NUMPY", b"\x1f\x8b")):
        what = {0x80: "a pickle, which could run code", 0x93: "one array, without labels"}
        raise InputError(
            f"{path} is {what.get(start[0], 'compressed')}: give a plain .csv file, or "
            "`numpy.savez(path, x=windows, y=labels)`"
        )
    return _read_table(path)
