"""The tasks, as data: which records a model learns from, and what their labels are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.ecg.aami import FOUR_CLASSES, SYMBOLS
from leanbeat.ecg.datasets import challenge, cinc2017, mitdb, ptbxl, tianchi
from leanbeat.ecg.datasets.collection import Collection
from leanbeat.ecg.datasets.physionet import Database

_INCART_ZIP = "st-petersburg-incart-12-lead-arrhythmia-database-1.0.0"
INCART = Database(
    "incartdb",
    "INCART",
    tuple(f"I{number:02}" for number in range(1, 76)),
    (f"{_INCART_ZIP}/files", _INCART_ZIP, "files"),
)

_STRIP_BEATS = {
    "normal beat": "Nej",
    "left bundle branch block": "L",
    "right bundle branch block": "R",
    "supraventricular beat": SYMBOLS["S"],
    "ventricular beat": SYMBOLS["V"],
    "fusion beat": SYMBOLS["F"],
}
_STRIP_RHYTHMS = {
    "sinus rhythm": "N",
    "atrial fibrillation": "AFIB",
    "atrial flutter": "AFL",
    "supraventricular tachycardia": "SVTA",
    "ventricular bigeminy": "B",
    "ventricular trigeminy": "T",
    "ventricular tachycardia": "VT",
}
_AT_500_HZ = {"every_lead": True, "fs_hz": 500.0, "samples": 5000}
_AT_100_HZ = {"every_lead": True, "fs_hz": 100.0, "samples": 1000, "denoise": None}
_WHOLE_RECORDS = {"cut": "record", "samples": 6100, "leads": cinc2017.LEADS, "denoise": None}


@dataclass(frozen=True)
class Task:
    database: Database | Collection
    classes: tuple[str, ...] = ()  # a collection's own files name its classes
    symbols: Mapping[str, str] = field(default_factory=dict)  # the beat annotations of each class
    rhythms: Mapping[str, str] = field(default_factory=dict)  # or its rhythm annotation
    leave_out: tuple[int, ...] = ()  # records
    most_normal: int | None = None  # a random choice of so many stands for the first class
    multi_label: bool = False
    input: Mapping[str, Any] = field(default_factory=dict)  # what it changes in an input recipe
    caveat: str = ""  # to go with its scores

    @property
    def whole_records(self) -> bool:
        return self.input.get("cut") == "record"

    @property
    def by_patient(self) -> bool:
        """Whether the inter protocol can split it."""
        return self.database is mitdb.DATABASE


TASKS = {
    "aami": Task(mitdb.DATABASE, FOUR_CLASSES, SYMBOLS),
    "aami-unpaced": Task(mitdb.DATABASE, FOUR_CLASSES, SYMBOLS, leave_out=mitdb.PACED),
    "beat-types": Task(
        mitdb.DATABASE,
        tuple("N/AVLR"),
        {symbol: symbol for symbol in "N/AVLR"},
        leave_out=(102, 104),
        most_normal=6000,
    ),
    "rhythms": Task(
        mitdb.DATABASE,
        (*_STRIP_RHYTHMS, *_STRIP_BEATS),
        _STRIP_BEATS,
        _STRIP_RHYTHMS,
        leave_out=(*mitdb.PACED, 202),  # 202 is the person of record 201
        multi_label=True,
        caveat="They are not comparable with the MRR paper's, which are on the Tianchi set.",
    ),
    "incart-binary": Task(
        INCART, ("normal", "abnormal"), {"normal": "NLRjnB", "abnormal": "ASVFQ"},
        input={"leads": ("II",)},
    ),
    "incart-aami": Task(
        INCART, ("N", "S", "V"), {"N": "NLRjnB", "S": "AS", "V": "V"}, input={"leads": ("II",)}
    ),
    "tianchi": Task(
        tianchi.COLLECTION, multi_label=True, input={"leads": tianchi.LEADS, **_AT_500_HZ}
    ),
    "challenge": Task(
        challenge.COLLECTION, multi_label=True, input={"leads": challenge.LEADS, **_AT_500_HZ}
    ),
    "ptbxl": Task(
        ptbxl.COLLECTION, multi_label=True, input={"leads": challenge.LEADS, **_AT_100_HZ}
    ),
    "cinc2017": Task(
        cinc2017.COLLECTION, cinc2017.CLASSES, input=_WHOLE_RECORDS
    ),
}  # fmt: skip


def named_task(name: str) -> Task:
    if name not in TASKS:
        raise InputError(f"unknown task {name!r}: use one of {', '.join(TASKS)}")
    return TASKS[name]
