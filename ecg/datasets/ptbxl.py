"""PTB-XL (Wagner et al., PhysioNet), or any part of it, at 100 Hz.

In its own layout, `ptbxl_database.csv` gives each record's SCP statements, its patient, and one of
ten folds that share no patient. Records that carry `# Dx:` lines instead are read too.
"""

from __future__ import annotations

import re
from pathlib import Path

from leanbeat.base.errors import InputError
from leanbeat.ecg.datasets import challenge, label_tables
from leanbeat.ecg.datasets.collection import Collection, Listed, Listing
from leanbeat.ecg.records import Person

NAME, TABLE = "ptbxl", "ptbxl_database.csv"
_COLUMNS = ("patient_id", "age", "sex", "scp_codes", "strat_fold", "filename_lr", "filename_hr")
_STATEMENT = re.compile(r"""['"]([^'"]+)['"]\s*:""")
_SEXES = {"0": "male", "1": "female"}
_OVER_89 = "300"  # the age that the set gives to all who are


def _inside(folder: Path) -> Path | None:
    places = ("", f"{NAME}/", "ptb-xl*/", "ptb-xl/1.0.?/", "1.0.?/")
    if tables := [table for place in places for table in folder.glob(place + TABLE)]:
        return max(tables).parent
    named = folder / NAME if (folder / NAME).is_dir() else folder
    return named if any(named.glob("*_[lh]r.hea")) and challenge.has_diagnoses(named) else None


def _whole(cell: str) -> str:
    return re.sub(r"[.,]0*$", "", cell)


def _listed(folder: Path, row: dict[str, str]) -> Listed | None:
    """None for a record that is not in this copy. The 500 Hz file does if it alone is there."""
    age = "90" if _whole(row["age"]) == _OVER_89 else row["age"]
    person = Person.parse(age, _SEXES.get(_whole(row["sex"]), ""))
    patient, fold = int(_whole(row["patient_id"])), int(_whole(row["strat_fold"]))
    if fold not in range(1, 11) or not row["scp_codes"].endswith("}"):
        raise ValueError(row)
    statements = tuple(_STATEMENT.findall(row["scp_codes"]))
    for name in (row["filename_lr"], row["filename_hr"]):
        files = (folder / f"{name}.hea", folder / f"{name}.dat")
        if files[0].is_file():
            if not files[1].is_file():
                raise InputError(f"{files[0]} has no {files[1].name} beside it: copy that in")
            return Listed(files, statements, person, patient, 10 - fold)
    return None


def _listing(folder: Path) -> Listing:
    table = folder / TABLE
    if not table.is_file():
        return challenge.listing(folder)
    (_, titles), *rows = label_tables.rows(table)
    titles = [title.casefold() for title in titles]
    if lacking := [title for title in _COLUMNS if title not in titles]:
        raise InputError(f"{table} has no column {lacking[0]}: copy it again")
    records = []
    for line, cells in rows:
        try:
            record = _listed(folder, dict(zip(titles, cells, strict=False)))
        except (KeyError, ValueError) as error:
            raise InputError(
                f"line {line} of {table} is damaged or cut short: copy it again"
            ) from error
        if record:
            records.append(record)
    if not records:
        raise InputError(f"none of the records in {table} is there: put records100/ beside it")
    return Listing(tuple(sorted({code for own in records for code in own.labels})), records)


COLLECTION = Collection(
    NAME,
    "PTB-XL",
    f"{TABLE} and records100/",
    _inside,
    _listing,
    overlap=f"without {TABLE} and its folds, a patient may have records on both sides",
)
