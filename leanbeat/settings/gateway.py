"""The settings of the jobs that take raw samples."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from leanbeat.base.errors import InputError
from leanbeat.settings import shared, values
from leanbeat.settings.option import Settings, option

GATEWAY_MODEL = "beatnet"
PAGE_ENDINGS = (".html", ".htm")
_PAGE = Path("recording.html")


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
    recordings: tuple[Path, ...] = option(
        "WFDB, EDF, BDF, DICOM, aECG, MATLAB, NumPy, JSON, CSV or text; several give one table",
        (),
        values.path,
        metavar="RECORDING",
        place="*",
        is_input=True,
    )
    out: tuple[Path, ...] = option(
        "also write the beats: .csv, .json, or WFDB annotations as .ann, .atr or .qrs; of "
        "several recordings, their table: .csv or .json; may be repeated",
        (),
        values.path,
        metavar="FILE",
        repeats=True,
    )
    report: Path | None = option(
        "also write a page of the ECG with its labels (default: recording.html)",
        read=values.path,
        metavar="FILE",
        bare=_PAGE,
    )
    force: bool = shared.force_option()

    def __post_init__(self) -> None:
        # In `--report RECORDING`, the flag stands alone, and has taken the next word for its file.
        if self.report and not self.recordings and self.report.suffix.lower() not in PAGE_ENDINGS:
            object.__setattr__(self, "recordings", (self.report,))
            object.__setattr__(self, "report", _PAGE)
        if not self.recordings:
            raise InputError("give a RECORDING")


@dataclass(frozen=True, kw_only=True)
class StreamSettings(SignalSettings):
    command = "stream"
    encoding: str = option(
        "of standard input; binary is little-endian, and of one lead (default: text)",
        "text",
        choices=("text", "int16", "float32"),
    )
    episodes: bool = option("also write a line when an episode begins, and when it ends", False)


@dataclass(frozen=True, kw_only=True)
class SimulateSettings(Settings):
    command = "simulate"
    out: Path = option("a CSV file (default: %(default)s)", Path("simulated.csv"), values.path)
    force: bool = shared.force_option()
