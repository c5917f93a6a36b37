"""Data that is given from Python: arrays, a `Dataset` or a `DataLoader`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset

from leanbeat.base.errors import InputError
from leanbeat.ecg.datasets import window_files

_FORMS = "x, (x, y), (x, y, records), a Dataset or a DataLoader"


@dataclass(frozen=True)
class Arrays:
    inputs: list[np.ndarray]
    targets: list[np.ndarray] = field(default_factory=list)
    records: list[np.ndarray] = field(default_factory=list)  # none or one

    @property
    def named(self) -> dict[str, np.ndarray]:
        """As a .npz file names them."""
        groups = {"x": self.inputs, "y": self.targets, "records": self.records}
        return {
            f"{name}{index or ''}": array
            for name, arrays in groups.items()
            for index, array in enumerate(arrays)
        }

    def save(self, path: Path) -> Path:
        np.savez(path, allow_pickle=False, **self.named)
        return path

    def checked(self, name: str) -> window_files.WindowFile:
        records = self.records[0] if self.records else None
        return window_files.checked_windows(name, self.inputs, self.targets, records)


def _array(value: Any) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = value.float() if value.dtype == torch.bfloat16 else value
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError) as error:
        raise InputError("the windows differ in shape: pad or cut them to one length") from error
    return array.astype(str) if array.dtype == object else array


def _is_array(value: Any) -> bool:
    return hasattr(value, "shape")


def _is_group(value: Any, in_batch: bool) -> bool:
    """Of several arrays. A batch has them in a list; elsewhere a list holds one array's rows."""
    if isinstance(value, Mapping):
        return True
    kinds = (tuple, list) if in_batch else tuple
    return isinstance(value, kinds) and all(map(_is_array, value))


def _arrays(value: Any, in_batch: bool) -> list[np.ndarray]:
    if value is None:
        return []
    if not _is_group(value, in_batch):
        return [_array(value)]
    return list(map(_array, value.values() if isinstance(value, Mapping) else value))


def _of_batch(batch: Any, inputs: int | None) -> Arrays:
    """`inputs` is how many the model takes, if that is known."""
    if isinstance(batch, Mapping):
        roles = (window_files.LABEL_NAMES, window_files.RECORD_NAMES)
        targets, records = ([k for k in batch if str(k).lower() in names] for names in roles)
        rest = [key for key in batch if key not in targets + records]
        if not targets and inputs is not None:
            rest, targets = rest[:inputs], rest[inputs:]
        groups = (rest[:inputs], targets, records[:1])
        return Arrays(*([a for key in own for a in _arrays(batch[key], True)] for own in groups))
    members = list(batch) if isinstance(batch, tuple | list) else [batch]
    if _is_group(members[0], True):  # ((x, x1), y)
        count = 1
    elif inputs is None or _is_group(members[-1], True):  # all but the last, as in (x, (y, y1))
        count = max(1, len(members) - 1)
    else:
        count = inputs
    x, y = (
        [a for own in part for a in _arrays(own, True)]
        for part in (members[:count], members[count:])
    )
    return Arrays(x, y)


def _batches(data: Any) -> Iterator[Any]:
    if isinstance(data, IterableDataset) or (
        isinstance(data, Sized) and hasattr(data, "__getitem__")
    ):
        data = DataLoader(data, batch_size=256)  # type: ignore[arg-type]
    try:
        yield from data
    except Exception as error:  # the user's code may raise anything
        reason = str(error).partition("\n")[0]
        raise InputError(f"reading your data failed ({type(error).__name__}: {reason})") from error


def _of_loader(data: Any, inputs: int | None) -> Arrays:
    batches, size = [], 0
    for batch in _batches(data):
        batches.append(_of_batch(batch, inputs))
        size += sum(array.nbytes for array in batches[-1].named.values())
        if size > window_files.MAX_BYTES:
            raise InputError(
                f"your data holds over {window_files.MAX_BYTES / 1e9:g} GB, or has no end: give "
                "a part of it, such as a torch.utils.data.Subset"
            )
    if not batches:
        raise InputError("your data gives no windows: if it is an iterator, it may be used up")
    try:
        groups = zip(*((own.inputs, own.targets, own.records) for own in batches), strict=True)
        return Arrays(*(list(map(np.concatenate, zip(*own, strict=True))) for own in groups))
    except ValueError as error:
        raise InputError("your batches differ in shape: pad or cut them to one length") from error


def can_be_read_again(data: Any) -> bool:
    return isinstance(data, Dataset | DataLoader)


def read(data: Any, inputs: int | None) -> Arrays:
    """Once through. Several inputs, or the labels of several outputs, come in a tuple."""
    if _is_array(data) and not isinstance(data, Dataset):
        return Arrays([_array(data)])
    samples = isinstance(data, list) and len(data) > 3  # as a Dataset would give them
    if isinstance(data, tuple | list) and not samples:
        if len(data) not in (1, 2, 3):
            raise InputError(f"give data as {_FORMS}; several inputs as ((x, x1), y)")
        return Arrays(*(_arrays(own, False) for own in data))
    if isinstance(data, Mapping):
        return _of_batch(data, inputs)
    if not isinstance(data, Iterable | Dataset) and not hasattr(data, "__getitem__"):
        raise InputError(f"data is a {type(data).__name__}: give a path, {_FORMS}")
    return _of_loader(data, inputs)
