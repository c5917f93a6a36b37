"""DICOM waveforms, through pydicom. The fields that identify the patient are never looked at."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.ecg.recordings.leads import choose, impersonal
from leanbeat.ecg.recordings.signal import Request, Signal, mv_per

MAGIC = re.compile(rb".{128}DICM", re.DOTALL)
_LEAD_CODE = re.compile(r"(?:5\.6\.3-9-|2:)(\d+)")  # SCP-ECG's and MDC's, which number alike
_LEADS = {1: "I", 2: "II", 61: "III", 62: "aVR", 63: "aVL", 64: "aVF"}
_LEADS |= {2 + place: f"V{place}" for place in range(1, 7)}


def _code(channel: Any, sequence: str, field: str) -> str:
    return str((channel.get(sequence) or [{}])[0].get(field) or "")


def _name(channel: Any) -> str:
    code = _LEAD_CODE.fullmatch(_code(channel, "ChannelSourceSequence", "CodeValue"))
    meaning = _code(channel, "ChannelSourceSequence", "CodeMeaning") or channel.get("ChannelLabel")
    if code:
        return _LEADS.get(int(code[1])) or f"ECG {meaning or ''}".strip()
    return str(meaning or "")


def _counts(dataset: Any, index: int, place: int) -> np.ndarray:
    """Of one channel of a multiplex group, with NaN where the recorder padded it."""
    from pydicom.waveforms import multiplex_array

    group = dataset.WaveformSequence[index]
    stored = multiplex_array(dataset, index, as_raw=True)[:, place]
    counts = (stored if dataset.original_encoding[1] else stored.byteswap()).astype(np.float64)
    if padding := group.get("WaveformPaddingValue"):
        counts[stored == np.frombuffer(padding, stored.dtype, 1)[0]] = np.nan
    return counts


def read(request: Request, path: Path) -> Signal:
    import pydicom

    request.check_loadable(path, "export it as EDF")
    dataset = pydicom.dcmread(path, force=True, stop_before_pixels=True)
    if not (groups := dataset.get("WaveformSequence")):
        kind = getattr(dataset.get("SOPClassUID"), "name", "")
        if not kind.endswith("Storage") or "Waveform" in kind:
            raise ValueError("the waveform is lost")
        raise request.refusal(
            f"is DICOM ({kind}) without a waveform: export the ECG as a DICOM waveform"
        )
    # The rhythm comes before the median beats, whose leads have the same names.
    seconds = [own.NumberOfWaveformSamples / float(own.SamplingFrequency) for own in groups]
    channels = [
        (index, place, channel)
        for index in sorted(range(len(groups)), key=lambda index: -seconds[index])
        for place, channel in enumerate(groups[index].ChannelDefinitionSequence)
    ]
    names = [_name(channel) for _, _, channel in channels]
    shown = [impersonal(name) for name in names]
    chosen = choose(request, names, shown=shown)
    index, place, channel = channels[chosen]
    if groups[index].WaveformSampleInterpretation in ("MB", "AB"):
        raise request.refusal("is DICOM with companded audio samples: export the ECG as EDF")
    gain = float(channel.get("ChannelSensitivity") or 1)
    gain *= float(channel.get("ChannelSensitivityCorrectionFactor") or 1)
    values = _counts(dataset, index, place) * gain + float(channel.get("ChannelBaseline") or 0)
    scale_mv = mv_per(_code(channel, "ChannelSensitivityUnitsSequence", "CodeValue"))
    fs_hz = request.rate(float(groups[index].SamplingFrequency))
    return request.signal(fs_hz, shown[chosen], scale_mv, len(values), lambda: iter([values]))
