"""Finding a PhysioNet database of annotated records, on this machine or by downloading it."""

from __future__ import annotations

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from leanbeat.base.errors import InputError, Missing
from leanbeat.base.files import cache_folder
from leanbeat.base.progress import Progress, silent
from leanbeat.ecg.datasets.download import CHECKSUMS, download, read_checksums, sha256

MIRROR = "https://physionet.org/files"


def mirror(project: str) -> str:
    """Where its files are served."""
    return f"{(os.environ.get('LEANBEAT_MIRROR') or MIRROR).rstrip('/')}/{project}/1.0.0"


def look_for(
    inside: Callable[[Path], Path | None], data: Path | None, title: str, fix: str
) -> Path | None:
    """What `inside` finds in `data`, which must hold it, or else in $LEANBEAT_DATA."""
    if data is None:
        shared = os.environ.get("LEANBEAT_DATA")
        return inside(Path(shared).expanduser()) if shared else None
    if not data.is_dir():
        problem = "is not a folder" if data.exists() else "does not exist"
        raise InputError(f"--data {data} {problem}: {fix}")
    folder = inside(data)
    if folder is None:
        raise Missing(f"--data {data} holds no {title} records: {fix}")
    return folder


def digest_of(digests: Iterable[str]) -> str:
    return hashlib.sha256("".join(digests).encode()).hexdigest()


@dataclass(frozen=True)
class Database:
    name: str  # PhysioNet's short one
    title: str
    records: tuple[str, ...]
    unzipped: tuple[str, ...]  # where PhysioNet's ZIP file puts the records

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(f"{name}.{end}" for name in self.records for end in ("hea", "dat", "atr"))

    def _inside(self, folder: Path) -> Path | None:
        # The last but one is what PhysioNet's wget command leaves.
        places = (folder / name for name in (self.name, *self.unzipped, f"{self.name}/1.0.0", "."))
        return next((p for p in places if any((p / name).exists() for name in self.files)), None)

    def claims(self, folder: Path, *, in_part: bool) -> bool:
        """Whether the folder is a copy of it. A choice of whole records is one only `in_part`."""
        inside = self._inside(folder)
        if inside is None:
            return False
        counts = Counter(name.partition(".")[0] for name in self.files if (inside / name).exists())
        chosen = len(counts) < len(self.records) and set(counts.values()) == {3}
        return in_part or not chosen or (inside / CHECKSUMS).exists()

    def _complete(self, folder: Path) -> Path:
        missing = [name for name in self.files if not (folder / name).is_file()]
        if missing:
            shown = ", ".join(missing[:4]) + (", ..." if len(missing) > 4 else "")
            raise InputError(
                f"the {self.title} database in {folder} is incomplete: it lacks {len(missing)} of "
                f"{len(self.files)} files ({shown}). Copy them in, or leave out --data and "
                "LEANBEAT_DATA to download it. Records of your own need other names than its"
            )
        return folder

    def locate(self, data: Path | None = None, progress: Progress = silent) -> Path:
        """The database's folder: in `data`, else $LEANBEAT_DATA, else the cache, else downloaded.

        Raises `Unreachable` when it has to be downloaded and the server does not answer.
        """
        fix = f"give the folder with {self.files[0]} in it, or the one that holds {self.name}/"
        if folder := look_for(self._inside, data, self.title, fix):
            return self._complete(folder)
        cached = cache_folder() / self.name
        if not all((cached / name).is_file() for name in self.files):
            download(mirror(self.name), self.files, cached, progress)
        return cached

    def fingerprint(self, folder: Path) -> str:
        """A digest of the contents, after checking them against the folder's checksums, if any."""
        listing = folder / CHECKSUMS
        expected = read_checksums(listing.read_bytes()) if listing.is_file() else {}
        digests = {name: sha256(folder / name) for name in self.files}
        for name, digest in digests.items():
            # Headers are text, and a change of line endings does them no harm.
            if not name.endswith(".hea") and expected.get(name, digest) != digest:
                raise InputError(
                    f"{folder / name} is damaged or incomplete (it does not match {CHECKSUMS}): "
                    "replace it with a fresh copy"
                )
        return digest_of(digests.values())
