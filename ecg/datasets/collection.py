"""A folder of short records, each with labels of its own and no annotations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from leanbeat.base.errors import Missing
from leanbeat.base.progress import Progress, silent
from leanbeat.ecg.datasets.download import sha256
from leanbeat.ecg.datasets.physionet import digest_of, look_for
from leanbeat.ecg.records import Person, Recording, read_recording


class Listed(NamedTuple):
    files: tuple[Path, ...]  # the first is the one to read
    labels: tuple[str, ...]
    person: Person | None = None  # where the record's own files do not say
    number: int | None = None  # of the record, or of its patient, whatever part of the set is here
    tenth: int | None = None  # of the set, from 0 to 9, if that is fixed: see `ecg.splits`


class Listing(NamedTuple):
    classes: tuple[str, ...]
    records: list[Listed]


def read_wfdb(header: Path, leads: Sequence[str], every: bool) -> Recording:
    return read_recording(header.with_suffix(""), leads, every)


@dataclass(frozen=True)
class Collection:
    name: str  # of its folder
    title: str
    holds: str  # what its folder has in it, for messages
    inside: Callable[[Path], Path | None]  # finds the set in a folder
    listing: Callable[[Path], Listing]
    read: Callable[[Path, Sequence[str], bool], Recording] = read_wfdb
    tested_tenths: int = 1
    download: Callable[[Progress], Path] | None = None
    record_name: str = ""  # a format for a record's number, where cards name what they learnt from
    overlap: str = "a patient may have records on both sides"  # to go with its scores

    def locate(self, data: Path | None = None, progress: Progress = silent) -> Path:
        fix = f"give --data the folder that holds {self.holds}"
        if folder := look_for(self.inside, data, self.title, fix):
            return folder
        if self.download is None:
            raise Missing(f"no {self.title} records were found, and none can be downloaded: {fix}")
        return self.download(progress)

    def fingerprint(self, folder: Path) -> str:
        return digest_of(
            repr((record.labels, record.person, record.number, *map(sha256, record.files)))
            for record in self.listing(folder).records
        )
