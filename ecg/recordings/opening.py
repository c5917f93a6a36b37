"""Which reader a file is for. Its first bytes decide, so that its name does not matter."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from leanbeat.ecg.recordings import foreign
from leanbeat.ecg.recordings.formats import (
    aecg,
    dicom,
    documents,
    edf,
    matlab,
    numpy_files,
    wfdb_files,
)
from leanbeat.ecg.recordings.signal import PREFERRED, Request, Signal
from leanbeat.ecg.recordings.text import packed, reader
from leanbeat.ecg.recordings.text.head import decoded

_START_BYTES = 2**17
_READERS = (
    (dicom.MAGIC, dicom.read),
    (edf.MAGIC, edf.read),
    (matlab.HDF5_MAGIC, matlab.read_hdf5),
    (matlab.MAGIC, matlab.read),
    (re.compile(rb"\x93NUMPY"), numpy_files.read_array),
    (re.compile(rb"PK\x03\x04"), numpy_files.read_archive),
)


def _read_text(request: Request, path: Path, start: str) -> Signal:
    if aecg.ROOT.search(start):
        return aecg.read(request, path)
    if reason := foreign.markup_refusal(start):
        raise request.refusal(reason)
    if documents.is_json(start):
        return documents.read_json(request, path)
    if layout := packed.find(start):
        return documents.read_packed(request, path, layout)
    return reader.read_file(request, path)


def open_signal(
    path: Path,
    fs_hz: float | None = None,
    lead: str | None = None,
    preferred: Sequence[str] = PREFERRED,
) -> Signal:
    """`lead` is a name or a number from 1. Without it: one of `preferred`, or else any ECG."""
    request = Request(str(path), fs_hz, lead, preferred)
    with request.blaming():
        if record := wfdb_files.record_of(path):
            return wfdb_files.read(request, record)
        if not path.is_file():
            found = "is no plain file" if path.exists() else "does not exist"
            raise request.refusal(f"{found}: give the path of one recording")
        with path.open("rb") as stream:
            start = stream.read(_START_BYTES)
        if not start:
            raise request.refusal("is empty: copy or export it again")
        if read := next((read for magic, read in _READERS if magic.match(start)), None):
            return read(request, path)
        suffix, text = path.suffix.lower(), next(decoded(iter([start])))
        if reason := foreign.refusal(start, text, suffix):
            raise request.refusal(reason)
        if suffix in (".edf", ".bdf", ".mat", ".npy", ".npz"):
            raise request.refusal(f"does not begin as a {path.suffix} file does: export it again")
        if suffix == ".dcm":  # some writers leave out the preamble that has the signature
            return dicom.read(request, path)
        return _read_text(request, path, text)
