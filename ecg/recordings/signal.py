"""What every reader is asked for, what it returns, and the rules that hold for all of them."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.ecg.records import MAX_FS_HZ, MIN_FS_HZ, MV_PER_UNIT

MAX_DAYS = 31  # gaps included
BLOCK_SAMPLES = 2**20
MAX_LOADED_BYTES = 500_000_000  # of a file whose format cannot be read in parts
PREFERRED = ("MLII", "II")

Blocks = Callable[[], Iterator[np.ndarray]]


@dataclass(frozen=True)
class Signal:
    fs_hz: float
    lead: str  # empty if the file names none
    unit: str  # "mV", or empty if the file names none
    samples: int | None  # for progress only: an estimate for text, and None for a pipe
    blocks: Blocks  # float32 (samples,), NaN where missing; a file can be read again
    warnings: list[str]  # grows while `blocks` runs


def mv_per(unit: str) -> float | None:
    """Millivolts in one `unit`, if it is a voltage."""
    unit = re.sub(r"(?<=v)olts?$", "", unit.strip().casefold())
    return MV_PER_UNIT.get(re.sub("^mi[ck]ro", "u", unit).replace("milli", "m"))


def gap(samples: int) -> Iterator[np.ndarray]:
    for start in range(0, samples, BLOCK_SAMPLES):
        yield np.full(min(BLOCK_SAMPLES, samples - start), np.nan, np.float32)


@dataclass(frozen=True)
class Request:
    source: str  # as messages name it
    fs_hz: float | None
    lead: str | None
    preferred: Sequence[str] = PREFERRED
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.fs_hz is not None and not MIN_FS_HZ <= self.fs_hz <= MAX_FS_HZ:
            raise InputError(f"--fs is {self.fs_hz:g}: give {MIN_FS_HZ} to {MAX_FS_HZ:,} Hz")

    def warn(self, text: str) -> None:
        if (line := f"{self.source} {text}") not in self.warnings:
            self.warnings.append(line)

    def refusal(self, text: str) -> InputError:
        return InputError(f"{self.source} {text}")

    @contextmanager
    def blaming(self) -> Iterator[None]:
        """Libraries report damage with any error or warning, and may quote the wearer's name."""
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                yield
        except InputError:
            raise
        except Exception as error:
            if isinstance(error, PermissionError):
                raise self.refusal("may not be read: check its permissions") from None
            raise self.refusal("is damaged or cut short: copy or export it again") from None

    def rate(self, stated_hz: float | None) -> float:
        """The rate that was asked for, or else the one that the file states."""
        if self.fs_hz is not None:
            if stated_hz is not None and not math.isclose(stated_hz, self.fs_hz, rel_tol=1e-3):
                self.warn(f"gives {stated_hz:g} Hz, and is read at --fs {self.fs_hz:g}")
            return float(self.fs_hz)
        if stated_hz is None:
            raise self.refusal("does not give its sampling rate: give it in Hz with --fs")
        if not MIN_FS_HZ <= stated_hz <= MAX_FS_HZ:
            raise self.refusal(
                f"is sampled at {stated_hz:g} Hz, and {MIN_FS_HZ} to {MAX_FS_HZ:,} Hz can be "
                "read: resample it, or give the true rate with --fs"
            )
        return float(stated_hz)

    def check_length(self, samples: float, fs_hz: float) -> None:
        if not samples <= MAX_DAYS * 86_400 * fs_hz:
            raise self.refusal(
                f"lasts over {MAX_DAYS} days with its gaps: cut it in parts, or mend its times"
            )

    def check_loadable(self, path: Path, fix: str, most_bytes: int = MAX_LOADED_BYTES) -> None:
        if path.stat().st_size > most_bytes:
            raise self.refusal(
                f"is over {most_bytes // 10**6} MB, in a format that is loaded whole: {fix}"
            )

    def signal(
        self, fs_hz: float, lead: str, scale_mv: float | None, samples: int | None, read: Blocks
    ) -> Signal:
        """`read` yields numbers of any type, which `scale_mv` turns into millivolts."""
        self.check_length(samples or 0, fs_hz)

        def blocks() -> Iterator[np.ndarray]:
            source, total = read(), 0
            while True:
                with self.blaming():  # never around a yield, where it would cover the caller
                    if (raw := next(source, None)) is None:
                        return
                    block = np.multiply(raw, scale_mv or 1.0, dtype=np.float32)
                    block[np.isinf(block)] = np.nan
                total += len(block)
                self.check_length(0 if samples is None else total, fs_hz)  # a pipe may run on
                for start in range(0, len(block), BLOCK_SAMPLES):
                    yield block[start : start + BLOCK_SAMPLES]

        return Signal(fs_hz, lead, "mV" if scale_mv else "", samples, blocks, self.warnings)
