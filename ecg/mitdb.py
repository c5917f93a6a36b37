"""The MIT-BIH Arrhythmia Database (Moody and Mark, PhysioNet): its records, and finding it."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path

from ecg.download import CHECKSUMS, download, read_checksums, sha256
from ecg.errors import InputError
from ecg.files import cache_folder
from ecg.progress import Progress, silent

NAME = "mitdb"
MIRROR = "https://physionet.org/files"

# The inter-patient split of de Chazal et al. The paced records are in neither half.
DS1 = (101, 106, 108, 109, 112, 114, 115, 116, 118, 119, 122,
       124, 201, 203, 205, 207, 208, 209, 215, 220, 223, 230)  # fmt: skip
DS2 = (100, 103, 105, 111, 113, 117, 121, 123, 200, 202, 210,
       212, 213, 214, 219, 221, 222, 228, 231, 232, 233, 234)  # fmt: skip
PACED = (102, 104, 107, 217)
RECORDS = tuple(sorted(DS1 + DS2 + PACED))
FILES = tuple(f"{record}.{ending}" for record in RECORDS for ending in ("hea", "dat", "atr"))

# Records 102 and 104 have no MLII.
LEADS = ("MLII", "V5")

# The second is the folder in PhysioNet's ZIP file, the third what its wget command leaves.
_SUBFOLDERS = (NAME, "mit-bih-arrhythmia-database-1.0.0", f"{NAME}/1.0.0", ".")


def _inside(folder: Path) -> Path | None:
    candidates = (folder / name for name in _SUBFOLDERS)
    return next((c for c in candidates if any((c / name).exists() for name in FILES)), None)


def _complete(folder: Path) -> Path:
    missing = [name for name in FILES if not (folder / name).is_file()]
    if missing:
        shown = ", ".join(missing[:4]) + (", ..." if len(missing) > 4 else "")
        raise InputError(
            f"the MIT-BIH database in {folder} is incomplete: it lacks {len(missing)} of "
            f"{len(FILES)} files ({shown}). Copy them in, or leave out --data and "
            "LEANBEAT_DATA to download it"
        )
    return folder


def locate(data: Path | None = None, progress: Progress = silent) -> Path:
    """The database's folder: in `data`, else $LEANBEAT_DATA, else the cache, else downloaded.

    Raises `Unreachable` when it has to be downloaded and the server does not answer.
    """
    if data is not None:
        if not data.is_dir():
            problem = "is not a folder" if data.exists() else "does not exist"
            raise InputError(f"--data {data} {problem}: give the folder that holds mitdb/")
        folder = _inside(data)
        if folder is None:
            raise InputError(
                f"--data {data} holds no MIT-BIH records: give the folder with 100.hea in it, "
                "or the one that holds mitdb/"
            )
        return _complete(folder)
    shared = os.environ.get("LEANBEAT_DATA")
    if shared and (folder := _inside(Path(shared).expanduser())):
        return _complete(folder)
    cached = cache_folder() / NAME
    if not all((cached / name).is_file() for name in FILES):
        mirror = os.environ.get("LEANBEAT_MIRROR") or MIRROR
        download(f"{mirror.rstrip('/')}/{NAME}/1.0.0", FILES, cached, progress)
    return cached


def fingerprint(folder: Path) -> str:
    """A digest of the contents, after checking them against the folder's checksums, if any."""
    listing = folder / CHECKSUMS
    expected = read_checksums(listing.read_bytes()) if listing.is_file() else {}
    digests = {name: sha256(folder / name) for name in FILES}
    for name, digest in digests.items():
        # Headers are text, and a change of line endings does them no harm.
        if not name.endswith(".hea") and expected.get(name, digest) != digest:
            raise InputError(
                f"{folder / name} is damaged or incomplete (it does not match {CHECKSUMS}): "
                "replace it with a fresh copy"
            )
    return hashlib.sha256("".join(digests.values()).encode()).hexdigest()
