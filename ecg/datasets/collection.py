"""A folder of short records with several labels each, which leanbeat cannot download."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from leanbeat.base.errors import Missing
from leanbeat.base.progress import Progress, silent
from leanbeat.ecg.datasets.download import sha256
from leanbeat.ecg.datasets.physionet import digest_of, look_for
from leanbeat.ecg.records import Person, Recording


class Listed(NamedTuple):
    files: tuple[Path, ...]  # the first is the one to read
    labels: tuple[str, ...]
    person: Person | None = None  # where the record's own files do not say


class Listing(NamedTuple):
    classes: tuple[str, ...]
    records: list[Listed]


@dataclass(frozen=True)
class Collection:
    name: str
    title: str
    holds: str  # what its folder has in it, for messages
    inside: Callable[[Path], Path | None]  # finds the set in a folder
    listing: Callable[[Path], Listing]
    read: Callable[[Path, Sequence[str], bool], Recording]

    def locate(self, data: Path | None = None, progress: Progress = silent) -> Path:
        fix = f"give --data the folder that holds {self.holds}"
        folder = look_for(self.inside, data, self.title, fix)
        if folder is None:
            raise Missing(f"no {self.title} records were found, and none can be downloaded: {fix}")
        return folder

    def fingerprint(self, folder: Path) -> str:
        return digest_of(
            repr((record.labels, record.person, *map(sha256, record.files)))
            for record in self.listing(folder).records
        )
