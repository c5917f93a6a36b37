"""Which reader a file is for. Its first bytes decide, so that its name does not matter."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ecg.recordings import wfdb_files
from ecg.recordings.signal import PREFERRED, Request, Signal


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
        raise request.refusal("is no WFDB record")
