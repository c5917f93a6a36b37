"""HL7 annotated ECG. Only the sequences of the rhythm are looked at, and no median beats.

The one package for this format, `aecg`, does not run on Python 3.11.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.ecg.recordings.leads import choose, impersonal
from leanbeat.ecg.recordings.signal import Request, Signal, gap, mv_per
from leanbeat.ecg.recordings.text.head import whole_text

ROOT = re.compile(r"<(\w+:)?AnnotatedECG\b")
_SETS = "{*}component/{*}series/{*}component/{*}sequenceSet"
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}


@dataclass(frozen=True)
class _Strip:
    lead: str
    start_s: float | None
    period_s: float
    value: Any  # the element with the origin, the scale and the digits


def _quantity(element: Any) -> float:
    return float(element.get("value").replace(",", "."))


def _seconds(element: Any) -> float:
    return _quantity(element) * _SECONDS[element.get("unit", "s")]


def _start_s(head: Any) -> float | None:
    if head is None or not head.get("value"):
        return None
    if moment := re.match(r"(\d{14})(\.\d+)?", head.get("value")):
        since = datetime.strptime(moment[1], "%Y%m%d%H%M%S") - datetime.min
        return since.total_seconds() + float(moment[2] or 0)
    return _seconds(head) if head.get("unit") else None


def _strips(sequence_set: Any) -> Iterator[_Strip]:
    sequences = sequence_set.iterfind("{*}component/{*}sequence")
    values = {own.find("{*}code").get("code", ""): own.find("{*}value") for own in sequences}
    time = next(value for code, value in values.items() if code.startswith("TIME_"))
    start_s, period_s = _start_s(time.find("{*}head")), _seconds(time.find("{*}increment"))
    for code, value in values.items():
        if value is not time:
            lead = code.removeprefix("MDC_ECG_LEAD_")
            yield _Strip(re.sub("^AV(?=[RLF]$)", "aV", lead), start_s, period_s, value)


def _millivolts(value: Any) -> np.ndarray:
    digits = re.sub("[,;]", " ", value.findtext("{*}digits")).split()
    scale, origin = (
        _quantity(own) * (mv_per(own.get("unit", "")) or 1) if own is not None else usual
        for own, usual in ((value.find("{*}scale"), 1), (value.find("{*}origin"), 0))
    )
    return np.array(digits, np.float64) * scale + origin


def read(request: Request, path: Path) -> Signal:
    from defusedxml import DefusedXmlException, ElementTree

    request.check_loadable(path, "export it as EDF")
    # The declared encoding is often not the one that an editor saved it in.
    text = re.sub(r"^\s*<\?xml[^>]*>|[\udc80-\udcff]", "", whole_text(path))
    try:
        root = ElementTree.fromstring(text)
    except DefusedXmlException:
        raise request.refusal("is XML that defines entities: export it without them") from None
    strips = [strip for own in root.iterfind(f".//{_SETS}") for strip in _strips(own)]
    if not strips or any(strip.value.find("{*}digits") is None for strip in strips):
        raise request.refusal(
            "is HL7 aECG without samples in <digits>: export it with its waveforms in the file"
        )
    names = list(dict.fromkeys(strip.lead for strip in strips))
    shown = [impersonal(name) for name in names]
    chosen = choose(request, names, shown=shown)
    own = [strip for strip in strips if strip.lead == names[chosen]]
    if len({strip.period_s for strip in own}) > 1:
        raise request.refusal("changes its rate between series: give one series")
    fs_hz = request.rate(round(1 / own[0].period_s, 6))
    parts = [(strip, _millivolts(strip.value)) for strip in own]
    parts.sort(key=lambda part: (part[0].start_s or 0, -len(part[1])))

    def blocks() -> Iterator[np.ndarray]:
        """Each strip at its time. A lead's 2.5 s may be given again within its rhythm strip."""
        done, first_s = 0, parts[0][0].start_s
        for strip, values in parts:
            due = done
            if first_s is not None and strip.start_s is not None:
                due = round((strip.start_s - first_s) / strip.period_s)
            request.check_length(due, fs_hz)
            yield from gap(due - done)
            yield values[max(done - due, 0) :]
            done = max(done, due + len(values))

    scale = own[0].value.find("{*}scale")
    in_mv = scale is not None and mv_per(scale.get("unit", ""))
    samples = sum(len(values) for _, values in parts)
    return request.signal(fs_hz, shown[chosen], 1.0 if in_mv else None, samples, blocks)
