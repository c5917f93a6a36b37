"""Measures the whole chain as it ships."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import sleepecg
from scipy.io import loadmat
from scipy.signal import resample_poly
from wfdb import processing

from leanbeat.base.progress import tracked
from leanbeat.console import progress
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.front import BEAT
from leanbeat.ecg.metrics import ec57
from leanbeat.ecg.metrics.matching import WINDOW_S, pairs
from leanbeat.ecg.records import Record, read_record
from leanbeat.gateway import chain
from leanbeat.gateway import run as gateway
from measure import shared
from measure.gateway_tables import tables
from measure.shared import leanbeat, store

MODEL = gateway.open_model("beatnet")
RUNNER = MODEL.runner()
FS_HZ = 360


def _beats(signal: np.ndarray, fs_hz: float) -> np.ndarray:
    events = chain.labelled_whole(RUNNER, MODEL.described(), fs_hz, signal)
    return events[events["kind"] == BEAT]


def _records(numbers: tuple[int, ...]) -> list[Record]:
    folder = mitdb.DATABASE.locate(None)
    return [read_record(folder / str(number), mitdb.LEADS) for number in numbers]


def _cpsc() -> list[Record]:
    records = []
    folder = mitdb.DATABASE.locate(None).parent / "cpsc2019/data"
    for path in sorted(folder.glob("data_*.mat")):
        marks = loadmat(path.parents[1] / "ref" / path.name.replace("data", "R"))["R_peak"]
        peaks, signal = marks.ravel().astype(np.int64), loadmat(path)["ecg"].ravel()
        records.append(Record(path.stem, "", 500.0, signal, peaks, np.full(len(peaks), "Q")))
    return records


DETECTORS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "leanbeat": lambda signal, fs_hz: _beats(signal, fs_hz)["sample"],
    "SleepECG": sleepecg.detect_heartbeats,
    "wfdb XQRS": lambda signal, fs_hz: processing.xqrs_detect(signal, fs_hz, verbose=False),
    "wfdb GQRS": lambda signal, fs_hz: processing.gqrs_detect(signal, fs_hz),
}


def _counts(record: Record, detect: Callable[..., np.ndarray], edge_s: float) -> np.ndarray:
    """Beats within `edge_s` of either end are left out."""
    found = np.sort(np.asarray(detect(record.signal_mv, record.fs_hz), np.int64))
    first, last = edge_s * record.fs_hz, len(record.signal_mv) - edge_s * record.fs_hz
    reference = record.beat_samples
    inside = (found >= first) & (found <= last)
    inside[pairs(reference, found, WINDOW_S * record.fs_hz)[1]] = True
    counted = reference[(reference >= first) & (reference <= last)] if edge_s else None
    return ec57.compare(record, found[inside], np.full(inside.sum(), "Q"), counted)


def detectors() -> None:
    """QRS detectors side by side. It needs cpsc2019/ beside mitdb/.

    CPSC 2019's own scoring leaves out the first and last half second.
    """
    report: dict[str, Any] = {}
    mit, cpsc = _records(mitdb.RECORDS), _cpsc()
    for name, detect in DETECTORS.items():
        each = {int(own.name): _counts(own, detect, 0) for own in tracked(mit, name, progress)}
        totals = {
            "MIT-BIH": sum(each.values()),
            "its DS2": sum(each[number] for number in mitdb.DS2),
            "CPSC 2019": sum(_counts(own, detect, 0.5) for own in cpsc),
            "CPSC 2019, to the edges": sum(_counts(own, detect, 0) for own in cpsc),
        }
        report[name] = {key: ec57.statistics(counts)["qrs"] for key, counts in totals.items()}
    store("gateway/detectors", report)


def _changed(signal: np.ndarray) -> dict[str, tuple[np.ndarray, float]]:
    ratios = {hz: Fraction(hz, FS_HZ).as_integer_ratio() for hz in (125, 130, 250, 500, 1000)}
    return {
        f"{hz} Hz": (resample_poly(signal, *r, padtype="edge"), hz) for hz, r in ratios.items()
    } | {
        "inverted": (-signal, FS_HZ),
        "offset by 300 mV": (signal + 300, FS_HZ),
        "in volts": (signal / 1000, FS_HZ),
        "in counts": (np.round(200 * signal) + 1024, FS_HZ),
    }


def invariance() -> None:
    """The labels that outlast another rate, polarity or unit.

    A beat that only one of the two runs finds has lost its label. No reference label is used.
    """
    counts: dict[str, dict[str, tuple[int, int]]] = {}
    for record in tracked(_records(mitdb.RECORDS), "changing records", progress):
        plain = _beats(record.signal_mv, FS_HZ)
        for name, (signal, fs_hz) in _changed(record.signal_mv).items():
            beats = _beats(signal, fs_hz)
            ours, theirs = pairs(plain["sample"] / FS_HZ, beats["sample"] / fs_hz, WINDOW_S)
            kept = int((plain["label"][ours] == beats["label"][theirs]).sum())
            counts.setdefault(name, {})[record.name] = kept, len(plain) + len(beats) - len(ours)
    report = {
        name: {
            "kept": float(np.divide(*np.sum(list(each.values()), axis=0))),
            "worst_record": (worst := min(each, key=lambda record: np.divide(*each[record]))),
            "worst": float(np.divide(*each[worst])),
            "records_under_98": sum(kept < 0.98 * total for kept, total in each.values()),
        }
        for name, each in counts.items()
    }
    store("gateway/invariance", report)


def others() -> None:
    """The papers' models behind the front end."""
    for model in ("hprnet", "pdc-bilstm", "spp-net"):
        store(f"gateway/{model}", leanbeat("evaluate", model, "--end-to-end"))


if __name__ == "__main__":
    shared.main([detectors, invariance, others], tables)
