"""The training set of the PhysioNet/Computing in Cardiology Challenge 2017 (Clifford et al.).

A record is 9 to 61 s of one hand-held lead. It is normal (N), atrial fibrillation (A), another
rhythm (O), or too noisy to say (~). Any part of the set will do.
"""

from __future__ import annotations

import re
import zipfile
import zlib
from pathlib import Path

from leanbeat.base.errors import InputError
from leanbeat.base.files import cache_folder, write_atomically
from leanbeat.base.progress import Progress, tracked
from leanbeat.ecg.datasets import label_tables
from leanbeat.ecg.datasets.collection import Collection, Listed, Listing
from leanbeat.ecg.datasets.download import download
from leanbeat.ecg.datasets.physionet import mirror

NAME, PROJECT = "cinc2017", "challenge-2017"
CLASSES = ("N", "A", "O", "~")
SCORED = CLASSES[:3]  # the challenge's score is their mean F1
LEADS = ("ECG", "I", "MLII", "II")
REFERENCE, _ZIP = "REFERENCE-v3.csv", "training2017.zip"
_RECORD = re.compile(r"A\d{5}")
# The records lie beside the labels, or as the ZIP file or PhysioNet's wget command leaves them.
_HEADERS = ("A*.hea", "training2017/A*.hea", "training/A*/A*.hea", "A*/A*.hea")


def _headers(folder: Path) -> dict[str, Path]:
    found = (path for pattern in _HEADERS for path in sorted(folder.glob(pattern)))
    return {path.stem: path for path in found if _RECORD.fullmatch(path.stem)}


def _inside(folder: Path) -> Path | None:
    places = (folder / NAME, folder / PROJECT / "1.0.0", folder / "1.0.0", folder)
    return next(filter(_headers, places), None)


def labels(folder: Path) -> dict[str, str]:
    """By the record's name."""
    places = (folder, folder / "training2017", folder / "training", folder.absolute().parent)
    table = next((place / REFERENCE for place in places if (place / REFERENCE).is_file()), None)
    if table is None:
        raise InputError(
            f"{folder} has no {REFERENCE}: download it from physionet.org/content/{PROJECT}. "
            "The REFERENCE.csv in the ZIP file has the labels from before they were corrected"
        )
    found: dict[str, str] = {}
    for place, (line, cells) in enumerate(label_tables.rows(table)):
        path, label, *_ = [*(cell.upper() for cell in cells if cell), ""]
        if path in CLASSES:
            path, label = label, path
        name = path.rpartition("/")[2]
        if place == 0 and not _RECORD.fullmatch(name):
            continue  # a row of titles
        if not _RECORD.fullmatch(name) or label not in CLASSES:
            raise InputError(
                f"line {line} of {table} is not a record's name and one of {' '.join(CLASSES)}, "
                "as in A00001,N: mend it, or copy the file again"
            )
        if found.setdefault(name, label) != label:
            raise InputError(f"line {line} of {table} gives {name} a second label: remove one")
    return found


def _listing(folder: Path) -> Listing:
    known, records = labels(folder), []
    for name, header in sorted(_headers(folder).items()):
        if name not in known:
            raise InputError(f"{REFERENCE} has no label for {header}: add one, or move it out")
        if not header.with_suffix(".mat").is_file():
            raise InputError(f"{header} has no {name}.mat beside it: copy that in")
        files, tenth = (header, header.with_suffix(".mat")), zlib.crc32(name.encode()) % 10
        records.append(Listed(files, (known[name],), number=int(name[1:]), tenth=tenth))
    return Listing(CLASSES, records)


def _download(progress: Progress) -> Path:
    """The ZIP file goes once it is unpacked, which marks the copy as whole."""
    folder = cache_folder() / NAME
    if _headers(folder) and not (folder / _ZIP).exists():
        return folder
    download(mirror(PROJECT), (REFERENCE, _ZIP), folder, progress)
    with zipfile.ZipFile(folder / _ZIP) as archive:
        for member in tracked(archive.namelist(), "unpacking", progress):
            if _RECORD.fullmatch(Path(member).stem):
                write_atomically(folder / Path(member).name, archive.read(member))
    (folder / _ZIP).unlink()
    return folder


COLLECTION = Collection(
    NAME,
    "CinC 2017",
    f"{REFERENCE} and records such as A00001.hea",
    _inside,
    _listing,
    tested_tenths=2,
    download=_download,
    record_name="A{:05}",
)
