"""One lead of an annotated WFDB record."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecg.aami import CLASS_OF_SYMBOL
from ecg.errors import InputError


@dataclass(frozen=True)
class Record:
    name: str
    lead: str
    fs_hz: float
    signal_mv: np.ndarray
    beat_samples: np.ndarray
    beat_classes: np.ndarray  # an AAMI letter for each beat


def read_record(path: Path, leads: tuple[str, ...]) -> Record:
    """Read the first of `leads` that the record has. `path` has no extension."""
    import wfdb  # brings in pandas and matplotlib, so only when a record is really read

    path = path.absolute()
    if b"\0" in path.with_name(f"{path.name}.hea").read_bytes():
        raise InputError(f"{path}.hea is in UTF-16 or is not text: save it as ASCII or UTF-8")
    try:
        names = wfdb.rdheader(str(path)).sig_name or []
        channels = {name.strip().casefold(): index for index, name in enumerate(names)}
        found = [channels[lead.casefold()] for lead in leads if lead.casefold() in channels]
        if not found:
            raise InputError(
                f"record {path} has no lead {' or '.join(leads)}: "
                f"its leads are {', '.join(names) or 'missing'}"
            )
        record = wfdb.rdrecord(str(path), channels=found[:1])
        annotations = wfdb.rdann(str(path), "atr")
    except InputError:
        raise
    except Exception as error:  # wfdb reports damage with whatever error it trips over
        raise InputError(
            f"record {path} is damaged or cut short ({error}): copy its files again"
        ) from error
    # wfdb reads a truncated annotation file as one with fewer beats.
    if not path.with_name(f"{path.name}.atr").read_bytes().endswith(b"\0\0"):
        raise InputError(f"{path}.atr is cut short: copy it again")

    signal = record.p_signal[:, 0]
    classes = np.array([CLASS_OF_SYMBOL.get(symbol, "") for symbol in annotations.symbol])
    beats = classes != ""
    if not np.isfinite(signal).all():
        raise InputError(f"record {path} has missing samples: copy its files again")
    if np.any(annotations.sample[beats] >= len(signal)):
        raise InputError(f"record {path} has beats past its last sample: copy its files again")
    return Record(
        name=path.name,
        lead=record.sig_name[0],
        fs_hz=float(record.fs),
        signal_mv=signal,
        beat_samples=annotations.sample[beats],
        beat_classes=classes[beats],
    )
