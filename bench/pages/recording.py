"""The page of one recording: its ECG with the labelled beats, and its heart rate."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from leanbeat.bench.pages.render import write_page
from leanbeat.bench.pages.tiles import TILE_SAMPLES, packed, tiles

MAX_HOURS = 72  # of a longer recording the page shows the start, and says so
MAX_FS_HZ = 400  # a faster signal is averaged down to this or less
_CLASSES = {
    "N": "normal",
    "S": "supraventricular",
    "V": "ventricular",
    "F": "fusion",
    "Q": "paced or unclassified",
}


def write_recording_page(
    path: Path,
    *,
    title: str,
    lead: str,
    unit: str,
    fs_hz: float,
    blocks: Iterable[np.ndarray],
    beats: np.ndarray,
    unreadable: Sequence[tuple[float, float, str]],
    summary: Sequence[tuple[str, str]],
    notes: Sequence[str],
) -> None:
    """`blocks` are the signal's pieces in order, with NaN in gaps, and are read one at a time.

    `beats` has the fields `sample`, `label` and `confidence`. `unreadable` holds the start and the
    end of each such stretch, in seconds, and the reason.
    """
    merged, most_s = math.ceil(fs_hz / MAX_FS_HZ), 3600 * MAX_HOURS
    most = math.ceil(most_s * fs_hz)
    beats = beats[(beats["sample"] >= 0) & (beats["sample"] < most)]
    beats = beats[np.argsort(beats["sample"], kind="stable")]
    percents = np.rint(100 * np.nan_to_num(beats["confidence"]).clip(0, 1))
    data = {
        "unit": unit,
        "fs_hz": float(fs_hz),
        "merged": merged,
        "tile_samples": TILE_SAMPLES,
        "most_s": most_s,
        "classes": _CLASSES,
        "intervals": packed(np.diff(beats["sample"], prepend=0).astype(np.uint32)),
        "labels": packed(beats["label"].astype("S1").view(np.uint8)),
        "percents": packed(percents.astype(np.uint8)),
        "unreadable": sorted((float(a), float(b), why) for a, b, why in unreadable if a < most_s),
    }
    write_page(
        path,
        "recording",
        title=title,
        lead=lead,
        summary=summary,
        notes=notes,
        max_hours=MAX_HOURS,
        counts={label: int(np.sum(beats["label"] == label)) for label in _CLASSES},
        data=data,
        tiles=tiles(blocks, merged, most),
    )
