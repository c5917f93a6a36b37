"""WFDB records: some leads of any record, or one lead of an annotated one."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.base.errors import InputError

BEAT_SYMBOLS = tuple("NLRBAaJSVrFejnE/fQ?")  # the annotations that WFDB counts as beats
UNKNOWN = -1.0
MIN_FS_HZ, MAX_FS_HZ = 64, 10_000  # of a recording to find beats in, as in front/front.h
MAX_RECORDING_SAMPLES = 200_000_000  # over all the leads read
FOR_EVER = 2**62  # the end of a span that has none
_PAST_THE_END_S = 1  # some public records mark a beat just after their last sample
MV_PER_UNIT = {"mv": 1.0, "uv": 1e-3, "\N{GREEK SMALL LETTER MU}v": 1e-3, "v": 1e3}


@dataclass(frozen=True)
class Person:
    age: float = UNKNOWN  # in years
    sex: float = UNKNOWN  # 0 for female, 1 for male

    @staticmethod
    def parse(age: str, sex: str) -> Person:
        """What is blank or makes no sense is unknown."""
        try:
            years = float(age.replace(",", "."))
        except ValueError:
            years = math.nan
        sexes = {"f": 0.0, "female": 0.0, "m": 1.0, "male": 1.0}
        return Person(
            years if 0 <= years <= 130 else UNKNOWN, sexes.get(sex.strip().casefold(), UNKNOWN)
        )


@dataclass(frozen=True)
class Recording:
    leads: tuple[str, ...]
    fs_hz: float
    signals_mv: np.ndarray  # (leads, samples)
    person: Person = field(default_factory=Person)


@dataclass(frozen=True)
class Record:
    name: str
    lead: str
    fs_hz: float
    signal_mv: np.ndarray
    beat_samples: np.ndarray
    beat_symbols: np.ndarray  # the annotators' own
    rhythms: tuple[tuple[int, str], ...] = ((0, "N"),)  # where each begins, and its code
    person: Person = field(default_factory=Person)
    flutter: tuple[tuple[int, int], ...] = ()  # ventricular, or fibrillation: from `[` to `]`

    def in_rhythm(self, codes: Sequence[str], samples: np.ndarray) -> np.ndarray:
        """Whether each of `samples` lies in one of these rhythms."""
        starts, own = zip((0, ""), *self.rhythms, strict=True)
        return np.isin(own, codes)[np.searchsorted(starts, samples, "right") - 1]


def rate_refusal(fs_hz: float) -> InputError:
    return InputError(
        f"a recording at {fs_hz:g} Hz is out of range: use {MIN_FS_HZ} to {MAX_FS_HZ} Hz"
    )


def choose_leads(
    names: Sequence[str], wanted: Sequence[str], every: bool, source: Path
) -> list[int]:
    """Where in `names` the first of `wanted` is, or `every` one of them."""
    channels = {name.strip().casefold(): index for index, name in enumerate(names)}
    lacking = [lead for lead in wanted if lead.casefold() not in channels]
    if len(lacking) == len(wanted) or (every and lacking):
        raise InputError(
            f"record {source} has no lead {' or '.join(lacking)}: "
            f"its leads are {', '.join(names) or 'missing'}"
        )
    found = [channels[lead.casefold()] for lead in wanted if lead not in lacking]
    return found if every else found[:1]


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # wfdb reports damage with whatever error it trips over
        raise InputError(
            f"record {path} is damaged or cut short ({error}): copy its files again"
        ) from error


def header_field(comments: Sequence[str], name: str) -> str:
    """The value in a header's comment such as `# Age: 78`, or nothing."""
    found = (re.fullmatch(rf"[#\s]*{name}\s*:(.*)", line, re.IGNORECASE) for line in comments)
    return next((match[1].strip() for match in found if match), "")


def _person(comments: Sequence[str]) -> Person:
    # MIT-BIH's first comment opens with the age and the sex, and names neither.
    if bare := re.match(r"\s*(-?\d+) ([MF])\b", comments[0] if comments else ""):
        return Person.parse(bare[1], bare[2])
    return Person.parse(header_field(comments, "age"), header_field(comments, "sex"))


def read_header(path: Path, segments: bool = False) -> Any:
    """wfdb's `Record` or `MultiRecord`, without samples. `path` has no extension."""
    import wfdb  # brings in pandas and matplotlib, so only when a record is really read

    if b"\0" in path.with_name(f"{path.name}.hea").read_bytes():
        raise InputError(f"{path}.hea is in UTF-16 or is not text: save it as ASCII or UTF-8")
    with _blaming(path):
        return wfdb.rdheader(str(path.absolute()), rd_segments=segments)


def read_recording(path: Path, leads: Sequence[str], every: bool = False) -> Recording:
    """The first of `leads` that the record has, or `every` one. `path` has no extension."""
    import wfdb

    path = path.absolute()
    header = read_header(path, segments=True)
    with _blaming(path):
        channels = choose_leads(header.sig_name or [], leads, every, path)
        if (header.sig_len or 0) * len(channels) > MAX_RECORDING_SAMPLES:
            raise InputError(
                f"record {path} has more than {MAX_RECORDING_SAMPLES:,} samples: cut it in parts"
            )
        record = wfdb.rdrecord(str(path), channels=channels)
    if not np.isfinite(record.p_signal).all():
        raise InputError(f"record {path} has missing samples: copy its files again, or fill them")
    if odd := [unit for unit in record.units if unit.casefold() not in MV_PER_UNIT]:
        raise InputError(f"record {path} is in {odd[0]!r}: give its gain in mV, uV or V")
    scales = np.array([[MV_PER_UNIT[unit.casefold()]] for unit in record.units])
    return Recording(
        tuple(record.sig_name),
        float(record.fs),
        record.p_signal.T * scales,
        _person(header.comments or ()),
    )


def _flutter(samples: np.ndarray, symbols: np.ndarray) -> tuple[tuple[int, int], ...]:
    """From each `[` to its `]`, or for ever if there is none."""
    spans: list[tuple[int, int]] = []
    marks = np.isin(symbols, ("[", "]"))
    for sample, mark in zip(samples[marks].tolist(), symbols[marks].tolist(), strict=True):
        is_open = bool(spans) and spans[-1][1] == FOR_EVER
        if mark == "[" and not is_open:
            spans.append((sample, FOR_EVER))
        elif mark == "]" and is_open:
            spans[-1] = (spans[-1][0], sample)
    return tuple(spans)


def annotated(path: Path, lead: str, fs_hz: float, signal_mv: np.ndarray) -> Record:
    """That signal of the record at `path`, with the reference annotations of its `.atr` file."""
    import wfdb

    path = path.absolute()
    with _blaming(path):
        notes = wfdb.rdann(str(path), "atr")
    # wfdb reads a truncated annotation file as one with fewer beats.
    if not path.with_name(f"{path.name}.atr").read_bytes().endswith(b"\0\0"):
        raise InputError(f"{path}.atr is cut short: copy it again")

    # The file may count time in its own resolution. If it states none, wfdb gives the header's.
    samples = np.round(notes.sample * (fs_hz / (notes.fs or fs_hz))).astype(np.int64)
    symbols = np.array(notes.symbol, dtype=str)
    beats = np.isin(symbols, BEAT_SYMBOLS)
    if np.any(samples[beats] >= len(signal_mv) + _PAST_THE_END_S * fs_hz):
        raise InputError(f"record {path} has beats past its last sample: copy its files again")
    beats &= samples < len(signal_mv)
    rhythms = [
        (int(sample), note[1:].strip("\0 "))
        for sample, note in zip(samples, notes.aux_note, strict=True)
        if note.startswith("(")
    ]
    return Record(
        name=path.name,
        lead=lead,
        fs_hz=fs_hz,
        signal_mv=signal_mv,
        beat_samples=samples[beats],
        beat_symbols=symbols[beats],
        rhythms=tuple(rhythms),
        flutter=_flutter(samples, symbols),
    )


def read_record(path: Path, leads: Sequence[str]) -> Record:
    """The first of `leads` that the record has, and its reference annotations."""
    recording = read_recording(path, leads)
    record = annotated(path, recording.leads[0], recording.fs_hz, recording.signals_mv[0])
    return replace(record, person=recording.person)
