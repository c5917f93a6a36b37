"""Which reader a file is for. Its first bytes decide, so that its name does not matter."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from leanbeat.ecg.recordings import edf, matlab, numpy_files, text, wfdb_files
from leanbeat.ecg.recordings.signal import PREFERRED, Request, Signal

_READERS = (
    (edf.MAGIC, edf.read),
    (matlab.HDF5_MAGIC, matlab.read_hdf5),
    (matlab.MAGIC, matlab.read),
    (re.compile(rb"\x93NUMPY"), numpy_files.read_array),
    (re.compile(rb"PK\x03\x04"), numpy_files.read_archive),
)
_FOREIGN = re.compile(rb"\x1f\x8b|BZh\d|\xfd7zXZ|%PDF|\xd0\xcf\x11\xe0|<\?xml")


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
            start = stream.read(256)
        if not start:
            raise request.refusal("is empty: copy or export it again")
        if _FOREIGN.match(start):
            raise request.refusal("is packed or is a document: unpack it, or export it as CSV")
        read = next((read for magic, read in _READERS if magic.match(start)), None)
        if not read and path.suffix.lower() in (".edf", ".bdf", ".mat", ".npy", ".npz"):
            raise request.refusal(f"does not begin as a {path.suffix} file does: export it again")
        return (read or text.read_file)(request, path)
