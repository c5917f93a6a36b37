"""WFDB records with diagnoses in their headers, as in the PhysioNet Challenges of 2020 and 2021."""

from __future__ import annotations

import re
from pathlib import Path

from leanbeat.base.errors import InputError
from leanbeat.base.files import read_text
from leanbeat.ecg.datasets.collection import Collection, Listed, Listing
from leanbeat.ecg.records import header_field

LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")


def _headers(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*.hea") if not path.name.startswith("."))


def has_diagnoses(folder: Path) -> bool:
    return any(header_field(read_text(path).splitlines(), "dx") for path in _headers(folder))


def _inside(folder: Path) -> Path | None:
    return next(filter(has_diagnoses, (folder / "cinc2021", folder / "cinc2020", folder)), None)


def _listed(header: Path) -> Listed:
    lines = read_text(header).splitlines()
    codes = re.findall(r"[^,;\s]+", header_field(lines, "dx"))
    if not codes:
        raise InputError(f"{header} has no `# Dx:` line: add its diagnoses, or move the record out")
    signals = [line.split()[0] for line in lines if line.strip()[:1] not in ("", "#")][1:]
    files = [header.with_name(Path(name).name) for name in dict.fromkeys(signals)]
    return Listed((header, *files), tuple(codes))


def listing(folder: Path) -> Listing:
    records = [_listed(header) for header in _headers(folder)]
    return Listing(tuple(sorted({code for record in records for code in record.labels})), records)


COLLECTION = Collection(
    "challenge", "multi-label WFDB", "headers with a `# Dx:` line", _inside, listing
)
