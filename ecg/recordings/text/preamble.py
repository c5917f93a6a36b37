"""What the lines above a table say about its signal. Nothing else in them is kept."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from leanbeat.ecg.recordings.leads import LEAD_WORD, UNIT_WORD, impersonal, is_ecg
from leanbeat.ecg.recordings.signal import mv_per
from leanbeat.ecg.recordings.text.cells import separator_of, split
from leanbeat.ecg.records import MIN_FS_HZ

_VALUE = r"(?<![\d.])(?P<value>\d+(?:[.,]\d+)?(?:e[-+]?\d\d?)?)\s*"
_HERTZ = (
    r"(?P<kilo>k)?(?:hz|hert[sz]\w*|herc\w*|гц|герц\w*|赫兹|赫茲|ヘルツ|헤르츠"
    r"|sps|samples?/s(?:ec\w*)?)"
)
_SAMPLING = (
    r"sampl\w*[ _-]?(?:rate|freq\w*)|samples per second|\bfs(?:_hz)?\b|^\W*(?:s?rate|frequency)\b"
    r"|messrate|abtast(?:rate|freq\w*)|chantillonnage|muestreo|campionamento|amostragem"
    r"|дискретизации|采样率|取樣率|サンプルレート"
)
_RATE = re.compile(rf"(?:{_SAMPLING})(?P<between>[^\d]{{0,20}}){_VALUE}(?:{_HERTZ})?")
_ANY_RATE = re.compile(rf"^[^\d]*{_VALUE}{_HERTZ}\W*$")
_STEP = rf"{_VALUE}(?P<prefix>m|milli|[uμ]|micro)?s(?:ec\w*)?\b"
_INTERVALS = (
    re.compile(rf"(?:sampl\w*[ _-]?(?:interval|period)|^\W*interval(?==))\W*{_STEP}"),
    re.compile(rf"^\W*{_STEP} ?(?:/|per) ?sample"),
    re.compile(rf"^delta_x\W*{_VALUE}(?P<prefix>)"),  # LabVIEW's, in seconds
)
_PER_SECOND = {"m": 1e3, "milli": 1e3, "u": 1e6, "μ": 1e6, "micro": 1e6}
_NO_RATE = re.compile(
    r"filt|pass|notch|mains|line|netz|band|cut|[lh]pf|power|secteur|фильтр|滤波|フィルタ"
    r"|heart|pulse|acc|ppg|resp"
)


@dataclass(frozen=True)
class Preamble:
    fs_hz: float | None
    scale_mv: float | None
    lead: str


def _hertz(found: re.Match[str]) -> float:
    value = float(found["value"].replace(",", ".")) * (1000 if found["kilo"] else 1)
    thousands = value < MIN_FS_HZ and re.fullmatch(r"\d\d?[.,]\d00", found["value"])
    return 1000 * value if thousands else value


def _rate(lines: Sequence[str]) -> float | None:
    """From a line that names the sampling rate, or else from the only one in hertz."""
    for line in lines:
        found = _RATE.search(line)
        if found and not _NO_RATE.search(line[: found.start()][-12:]):
            words = re.sub(rf"{_HERTZ}|\b(?:in|en|of|is)\b", "", found["between"])
            if not re.search(r"[^\W_]", words):
                return _hertz(found)
        for found in filter(None, (interval.search(line) for interval in _INTERVALS)):
            if step := float(found["value"].replace(",", ".")):
                return round(_PER_SECOND.get(found["prefix"], 1) / step, 6)
    others = (_ANY_RATE.search(line) for line in lines if not _NO_RATE.search(line))
    rates = {_hertz(found) for found in others if found and _hertz(found) >= MIN_FS_HZ}
    return rates.pop() if len(rates) == 1 else None


def read_preamble(lines: Sequence[str]) -> Preamble:
    lines = [line[:2000] for line in lines if line.strip()]
    rows = [split(line, separator_of(line)) for line in lines]
    for keys, values in pairwise(rows):  # a row of keys may stand over a row of values
        if len(keys) == len(values) > 2 and not re.search(r"\d", "".join(keys)):
            lines += [f"{key}: {value}" for key, value in zip(keys, values, strict=True)]
    scale_mv, lead = None, ""
    for line in lines:
        key, *rest = re.split(r"\s*[,;:=|\t]\s*", line.replace('"', "").strip("#%; "))
        key, value = key.casefold(), "".join(rest[:1])
        if len(value) > 1 or re.fullmatch(UNIT_WORD, key):  # V alone may be a lead
            scale_mv = scale_mv or mv_per(value)
        if re.fullmatch(LEAD_WORD, key) and is_ecg(value):
            lead = lead or impersonal(value)
    return Preamble(_rate([line.casefold() for line in lines]), scale_mv, lead)
