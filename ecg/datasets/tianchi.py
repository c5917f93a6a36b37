"""The Hefei ECG set of the Tianchi platform, as the MRR paper and its entrants describe it.

`hf_roundN_arrythmia.txt` names a label on each line. `hf_roundN_label.txt` (or `_train.txt`) has
a line for each record: its file, age, sex and labels, parted by tabs. A record is a text file with
the names of its leads on the first line, and one sample of each on every other.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.base.files import read_text
from leanbeat.ecg.datasets.collection import Collection, Listed, Listing
from leanbeat.ecg.records import Person, Recording, choose_leads

LEADS = ("I", "II", "V1", "V2", "V3", "V4", "V5", "V6")
FS_HZ = 500.0
# The paper prints 4.88 mV, at which one count would exceed a whole QRS complex.
MV_PER_COUNT = 4.88e-3
MAX_FILE_BYTES = 16_000_000
_NAMES = "hf_round?_arrythmia.txt"


def _inside(folder: Path) -> Path | None:
    return next((place for place in (folder / "tianchi", folder) if any(place.glob(_NAMES))), None)


def _lines(path: Path) -> list[tuple[int, str]]:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is over {MAX_FILE_BYTES // 10**6} MB: give a file of the set")
    lines = enumerate(read_text(path, fallback="gb18030").splitlines(), 1)
    return [(number, line) for number, line in lines if line.strip()]


def _listing(folder: Path) -> Listing:
    names = max(folder.glob(_NAMES))  # the paper's 34 labels are those of the last round
    tables = [names.with_name(names.name.replace("arrythmia", end)) for end in ("label", "train")]
    table = next((path for path in tables if path.is_file()), None)
    if table is None:
        raise InputError(f"{folder} has no {tables[0].name} or {tables[1].name}: copy one in")
    classes = tuple(dict.fromkeys(line.strip() for _, line in _lines(names)))
    if not classes:
        raise InputError(f"{names} is empty: copy it again")
    # Each round numbers its records from 1, so a folder named for this round comes first.
    files = sorted(folder.rglob("*.txt"), key=lambda path: (table.stem[:9] in str(path), path))
    places = {path.name: path for path in files}
    records: dict[str, Listed] = {}
    for number, line in _lines(table):
        name, age, sex, *cells = (cell.strip().strip('"') for cell in f"{line}\t\t".split("\t"))
        labels, where = tuple(filter(None, cells)), f"line {number} of {table}"
        if name not in places:
            raise InputError(
                f"{where} names {name!r}, which is nowhere in {folder}: "
                "unpack the records there, and part the columns with tabs"
            )
        if name in records:
            raise InputError(f"{where} lists {name} again: remove one of the two lines")
        if strange := [label for label in labels if label not in classes]:
            raise InputError(f"{where} has the label {strange[0]!r}: add it to {names.name}")
        records[name] = Listed((places[name],), labels, Person.parse(age, sex))
    if not records:
        raise InputError(f"{table} is empty: copy it again")
    return Listing(classes, list(records.values()))


def read(path: Path, leads: Sequence[str], every: bool) -> Recording:
    names, *rows = [line.split() for _, line in _lines(path)] or [[]]
    if not rows:
        raise InputError(f"{path} holds no samples: copy it again")
    channels = choose_leads(names, leads, every, path)
    try:
        counts = np.array(rows, dtype=np.int32).reshape(len(rows), len(names))
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{path} is damaged or cut short: each line below the first must hold "
            f"{len(names)} whole numbers, parted by spaces"
        ) from error
    return Recording(tuple(names[i] for i in channels), FS_HZ, counts.T[channels] * MV_PER_COUNT)


COLLECTION = Collection("tianchi", "Tianchi", _NAMES, _inside, _listing, read)
