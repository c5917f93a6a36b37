"""The page of one recording: its episodes and burdens, and its ECG with the labelled beats."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.bench.pages import classes, findings
from leanbeat.bench.pages.findings import Document, Kind
from leanbeat.bench.pages.render import write_page
from leanbeat.bench.pages.tiles import TILE_SAMPLES, packed, tiles
from leanbeat.gateway.summary import NOT_AN_ALARM, duration

MAX_HOURS = 72  # of a longer recording the page draws the start, and says so
MAX_FS_HZ = 400  # a faster signal is averaged down to this or less
_FORMATS = {
    "clock": findings.clock,
    "lasting": duration,
    "whole": findings.whole,
    "share": findings.share,
}


def _beats(beats: np.ndarray, most: int) -> dict[str, str]:
    beats = beats[(beats["sample"] >= 0) & (beats["sample"] < most)]
    beats = beats[np.argsort(beats["sample"], kind="stable")]
    percents = np.rint(100 * np.nan_to_num(beats["confidence"]).clip(0, 1))
    return {
        "intervals": packed(np.diff(beats["sample"], prepend=0).astype(np.uint32)),
        "labels": packed(beats["label"].astype("S1").view(np.uint8)),
        "percents": packed(percents.astype(np.uint8)),
    }


def _stretches(document: Document, kinds: list[Kind], most_s: float) -> dict[str, Any]:
    def rows(name: str, *keys: str) -> list[list[Any]]:
        drawn = (own for own in document[name] if own["start"] < most_s)
        return [[own[key] for key in ("start", "end", *keys)] for own in drawn]

    worst = (own["index"] for kind in kinds for own in kind.episodes if own["start"] < most_s)
    return {
        "episodes": rows("episodes", "kind", "heart_rate_bpm"),
        "unreadable": rows("unreadable", "reason"),
        "kinds": {kind.key: kind.name for kind in kinds},
        "short_kinds": findings.SHORT_NAMES,
        "worst": next(worst, None),
    }


def write_recording_page(
    path: Path,
    document: Document,
    *,
    title: str,
    unit: str,
    blocks: Iterable[np.ndarray],
    beats: np.ndarray,
) -> None:
    """`document` is that of `classify`, and `beats` has its `sample`, `label` and `confidence`.

    `blocks` are the signal's pieces in order, with NaN in gaps, and are read one at a time.
    """
    fs_hz, most_s = float(document["fs"]), 3600 * MAX_HOURS
    merged, most = math.ceil(fs_hz / MAX_FS_HZ), math.ceil(most_s * fs_hz)
    kinds = findings.kinds(document)
    data = {
        "unit": unit,
        "fs_hz": fs_hz,
        "merged": merged,
        "tile_samples": TILE_SAMPLES,
        "most_s": most_s,
        "classes": classes.NAMES,
        **_beats(beats, most),
        **_stretches(document, kinds, most_s),
    }
    write_page(
        path,
        "recording",
        title=title,
        document=document,
        headlines=findings.headlines(document, kinds),
        kinds=kinds,
        unreadable=findings.unreadable(document),
        not_an_alarm=NOT_AN_ALARM,
        max_hours=MAX_HOURS,
        data=data,
        tiles=tiles(blocks, merged, most),
        **_FORMATS,
    )
