"""The settings of the jobs that take raw samples."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from leanbeat.settings import shared, values
from leanbeat.settings.option import REQUIRED, Settings, option

GATEWAY_MODEL = "beatnet"


@dataclass(frozen=True, kw_only=True)
class SignalSettings(Settings):
    model: str = option("a name or a path (default: %(default)s, in int8)", GATEWAY_MODEL)
    fs: float | None = option(
        "the sampling rate, where the input gives none", None, values.real, metavar="HZ"
    )
    lead: str | None = option(
        "or its number (default: the model's own, II, or any ECG)", metavar="NAME"
    )


@dataclass(frozen=True, kw_only=True)
class ClassifySettings(SignalSettings):
    command = "classify"
    recording: Path = option(
        "WFDB, EDF, BDF, MATLAB, NumPy, CSV or text",
        REQUIRED,
        values.path,
        metavar="RECORDING",
        place="1",
        is_input=True,
    )
    out: tuple[Path, ...] = option(
        "also write the beats: .csv, .json, or WFDB annotations as .ann, .atr or .qrs; may be "
        "repeated",
        (),
        values.path,
        metavar="FILE",
        repeats=True,
    )
    report: Path | None = option(
        "also write a page of the ECG with its labels (default: recording.html)",
        read=values.path,
        metavar="FILE",
        bare=Path("recording.html"),
    )
    force: bool = shared.force_option()


@dataclass(frozen=True, kw_only=True)
class StreamSettings(SignalSettings):
    command = "stream"
    encoding: str = option(
        "of standard input; binary is little-endian, and of one lead (default: text)",
        "text",
        choices=("text", "int16", "float32"),
    )
