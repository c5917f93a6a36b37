"""EDF, EDF+ and BDF. The fields that identify the patient are never looked at.

pyEDFlib refuses discontinuous and cut files, and edfio keeps a long one in memory.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from leanbeat.base.files import decode
from leanbeat.ecg.recordings.leads import choose
from leanbeat.ecg.recordings.signal import Request, Signal, gap, mv_per

MAGIC = re.compile(rb"(0 {7}|\xffBIOSEMI)[^\n]{160}[ \d]\d\D", re.DOTALL)
_FIELD_BYTES = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "filters": 80,
    "samples": 8,
}
_ONSET = re.compile(rb"[+-]\d+(\.\d*)?(?=\x14)")
_READ_BYTES = 2**21
_MAX_RECORD_BYTES = 2**25


def _text(field: bytes) -> str:
    return "".join(filter(str.isprintable, decode(field))).strip()


def _number(field: bytes) -> float:
    return float(_text(field).replace(",", "."))


def _fields(content: bytes, signals: int) -> dict[str, list[bytes]]:
    """Each field is stored for all the signals before the next."""
    fields, start = {}, 0
    for name, size in _FIELD_BYTES.items():
        fields[name] = [content[start + size * i :][:size] for i in range(signals)]
        start += size * signals
    return fields


def _counts(cells: np.ndarray, sample_bytes: int) -> np.ndarray:
    """uint8 (records, bytes) as little-endian integers (records * samples,)."""
    if sample_bytes == 2:
        return np.ascontiguousarray(cells).view("<i2").ravel()
    padded = np.zeros((cells.size // 3, 4), np.uint8)
    padded[:, 1:] = cells.reshape(-1, 3)
    return padded.view("<i4").ravel() >> 8


def _placed(
    request: Request, batches: Iterator[tuple[np.ndarray, np.ndarray]], own_hz: float
) -> Iterator[np.ndarray]:
    """Each record at the onset that opens its annotations."""
    due = math.nan  # in samples
    for values, notes in batches:
        size, done = len(values) // len(notes), 0
        for index, note in enumerate(notes):
            found = _ONSET.match(note[:40].tobytes())
            onset = float(found[0]) * own_hz if found else math.nan
            if onset - due > 0.5:
                request.check_length(onset - due, own_hz)
                yield values[done : index * size]
                yield from gap(round(onset - due))
                done = index * size
                due += round(onset - due)
            elif not found or onset - due < -1:
                request.warn("has records whose times are damaged, which are read in file order")
            due = (onset if math.isnan(due) else due) + size
        yield values[done:]


def read(request: Request, path: Path) -> Signal:
    with path.open("rb") as stream:
        fixed = stream.read(256)
        signals = int(_text(fixed[252:256]))
        fields = _fields(stream.read(256 * max(signals, 0)), signals)
    sample_bytes, header_bytes = 3 if fixed[0] == 0xFF else 2, 256 * (signals + 1)
    labels = [_text(label) for label in fields["label"]]
    notes = [place for place, label in enumerate(labels) if label.endswith("DF Annotations")]
    sizes = [int(_text(count)) * sample_bytes for count in fields["samples"]]
    lead = choose(request, labels, notes)
    low, high, digital_low, digital_high = (
        _number(fields[f"{kind}_{end}"][lead])
        for kind in ("physical", "digital")
        for end in ("min", "max")
    )
    record_bytes, record_s = sum(sizes), _number(fixed[244:252])
    gain = (high - low) / (digital_high - digital_low)
    sound = 0 < abs(gain) < math.inf and 0 < record_s < math.inf and min(sizes) >= 0 < sizes[lead]
    if not sound or record_bytes > _MAX_RECORD_BYTES:
        raise request.refusal("has a damaged header: export it again")
    per_record = sizes[lead] // sample_bytes
    fs_hz = request.rate(per_record / record_s)

    stated = int(_text(fixed[236:244]))  # -1 while a recorder is still writing
    records, rest = divmod(max(path.stat().st_size - header_bytes, 0), record_bytes)
    if records < stated or (stated <= 0 and rest):
        request.warn(f"is cut short: its first {records * record_s:,g} s are read")
    elif 0 < stated < records:
        request.warn(f"is longer than its header says: its first {stated * record_s:,g} s are read")
        records = stated
    discontinuous = fixed[193:197] == b"DF+D" and notes

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        step = max(_READ_BYTES // record_bytes, 1)
        with path.open("rb") as stream:
            stream.seek(header_bytes)
            for start in range(0, records, step):
                content = stream.read(min(step, records - start) * record_bytes)
                table = np.frombuffer(content, np.uint8).reshape(-1, record_bytes)
                cells, onsets = (
                    table[:, sum(sizes[:place]) :][:, : sizes[place]]
                    for place in (lead, notes[0] if notes else lead)
                )
                yield _counts(cells, sample_bytes) * gain + (low - digital_low * gain), onsets

    def blocks() -> Iterator[np.ndarray]:
        if discontinuous:
            return _placed(request, batches(), per_record / record_s)
        return (values for values, _ in batches())

    scale_mv = mv_per(_text(fields["unit"][lead]))
    return request.signal(fs_hz, labels[lead], scale_mv, records * per_record, blocks)
