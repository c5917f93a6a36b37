"""WFDB records of one segment or many, in any of the signal formats."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.ecg.recordings.leads import choose
from leanbeat.ecg.recordings.signal import BLOCK_SAMPLES, Request, Signal, gap, mv_per
from leanbeat.ecg.recordings.text.head import whole_text

_GAP = "~"  # in place of a segment's name, or a signal file's
_MAX_HEADER_BYTES = 4_000_000
# The count of signals, the rate and the length. What follows is the start, in any form.
_RECORD_FIGURES = re.compile(r"\d+(\s+\d[\d./()-]*(\s+\d+(?!\S))?)?")


def record_of(path: Path) -> Path | None:
    """The record, without extension, that `path` is the name, header or a signal file of."""
    if path.suffix == ".hea":
        return path.with_suffix("")
    if not path.is_file():
        return path if Path(f"{path}.hea").is_file() else None
    # A segment's file has a header of its own. Others extend the record's name, as `100_e.dat`.
    lists = re.compile(rf"^\s*{re.escape(path.name)}\s+\d", re.MULTILINE)
    for end in range(len(path.stem), 0, -1):
        header = path.with_name(f"{path.stem[:end]}.hea")
        if header.is_file() and lists.search(whole_text(header)):
            return header.with_suffix("")
    return None


def _present(request: Request, path: Path) -> Path:
    if not path.is_file():
        raise request.refusal(f"needs the file {path.name} beside it: copy that too")
    return path


def _parsed(text: str) -> Any:
    """wfdb's `Record` or `MultiRecord`. It is shown no names or dates, of which it takes few."""
    import wfdb  # brings in pandas and matplotlib, so only when a record is really read

    lines = [line.strip() for line in re.sub(r"/[µμ\udcb5]V", "/uV", text).splitlines()]
    record, *parts = (line.split(None, 1) for line in lines if line and line[0] != "#")
    segments = re.search(r"/\d+$|$", record[0])
    figures = _RECORD_FIGURES.match(record[1])
    assert segments and figures
    plain = [f"r{segments[0]} {figures[0]}", *(f"part {rest}" for _, rest in parts)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "r.hea").write_text("\n".join(plain), encoding="ascii", errors="ignore")
        header = wfdb.rdheader(str(Path(folder, "r")))
    setattr(header, "seg_name" if segments[0] else "file_name", [name for name, _ in parts])
    return header


def _header(request: Request, record: Path) -> Any:
    path = _present(request, record.with_name(f"{record.name}.hea"))
    if path.stat().st_size > _MAX_HEADER_BYTES:
        raise request.refusal("has a header that is too long to be one: copy it again")
    header = _parsed(whole_text(path))
    if hasattr(header, "seg_name"):
        return header
    if len(header.file_name) != header.n_sig:
        raise request.refusal("has a header that is damaged or cut short: copy it again")
    header.sig_name = [name or "" for name in header.sig_name or ()]
    return header


def _frame_samples(header: Any, channel: int) -> int:
    """Of all the signals in the file that holds `channel`."""
    signals = zip(header.file_name, header.samps_per_frame, strict=True)
    return sum(count for name, count in signals if name == header.file_name[channel])


def _stored_frames(request: Request, folder: Path, header: Any, channel: int) -> int:
    from wfdb.io._signal import BYTES_PER_SAMPLE

    path = _present(request, folder / header.file_name[channel])
    offset = header.byte_offset[channel] or 0
    if sample_bytes := BYTES_PER_SAMPLE[header.fmt[channel]]:
        samples = int(max(path.stat().st_size - offset, 0) / sample_bytes)
        return samples // _frame_samples(header, channel)
    import soundfile

    return int((soundfile.info(path).frames - offset) // header.samps_per_frame[channel])


def _segment(
    request: Request, folder: Path, header: Any, channel: int, frames: int
) -> Iterator[np.ndarray]:
    """The first `frames` of a signal, in millivolts if its unit is a voltage."""
    # The public reader takes no range of a record whose header lacks the length, or overstates it.
    from wfdb.io._signal import INVALID_SAMPLE_VALUE, _rd_segment

    form, first = header.fmt[channel], list(header.init_value)
    scale = (mv_per(header.units[channel]) or 1.0) / header.adc_gain[channel]
    if header.samps_per_frame[channel] > BLOCK_SAMPLES or (header.skew[channel] or 0) > frames:
        raise request.refusal("has a header that is damaged: copy it again")
    skews = [skew if place == channel else 0 for place, skew in enumerate(header.skew)]
    step = max(BLOCK_SAMPLES // _frame_samples(header, channel), 1)
    for start in range(0, frames, step):
        [counts] = _rd_segment(
            file_name=header.file_name,
            dir_name=str(folder.absolute()),
            pn_dir=None,
            fmt=header.fmt,
            n_sig=header.n_sig,
            sig_len=frames,
            byte_offset=header.byte_offset,
            samps_per_frame=header.samps_per_frame,
            skew=skews,
            init_value=first,
            sampfrom=start,
            sampto=min(start + step, frames),
            channels=[channel],
            ignore_skew=False,
        )
        first[channel] = int(counts[-1])  # format 8 stores differences
        wide = np.float64 if counts.itemsize > 2 else np.float32
        values = np.subtract(counts, header.baseline[channel], dtype=wide)
        values *= scale
        values[counts == INVALID_SAMPLE_VALUE[form]] = np.nan
        yield values


def read(request: Request, record: Path) -> Signal:
    folder, whole = record.parent, _header(request, record)
    if not hasattr(whole, "seg_name"):
        layout, parts = whole, [(record.name, whole.sig_len or 0)]
    else:
        parts = list(zip(whole.seg_name, whole.seg_len, strict=True))
        layout = _header(request, folder / next(name for name, _ in parts if name != _GAP))
    chosen = choose(request, layout.sig_name)
    lead, per_frame = layout.sig_name[chosen], layout.samps_per_frame[chosen]
    fs_hz = request.rate(whole.fs * per_frame)
    if layout is whole and not whole.sig_len:
        parts = [(record.name, _stored_frames(request, folder, whole, chosen))]
    varies = getattr(whole, "layout", "") == "variable"

    def blocks() -> Iterator[np.ndarray]:
        for name, frames in parts:
            header = _header(request, folder / name) if name != _GAP and frames else None
            if header is None or (varies and lead not in header.sig_name):
                yield from gap(frames * per_frame)
                continue
            channel = header.sig_name.index(lead) if varies else chosen
            if header.samps_per_frame[channel] != per_frame:
                raise request.refusal("changes its rate between segments: give one segment")
            stored = min(_stored_frames(request, folder, header, channel), frames)
            yield from _segment(request, folder, header, channel, stored)
            if stored < frames:
                request.warn(
                    f"is cut short: {header.file_name[channel]} holds "
                    f"{stored * per_frame:,} of its {frames * per_frame:,} samples"
                )
                yield from gap((frames - stored) * per_frame * (len(parts) > 1))

    samples = sum(frames for _, frames in parts) * per_frame
    return request.signal(fs_hz, lead, mv_per(layout.units[chosen]) and 1.0, samples, blocks)
