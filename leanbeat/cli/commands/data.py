"""`leanbeat data`: find or download MIT-BIH, and count its beats."""

from __future__ import annotations

from typing import Any

import numpy as np

from leanbeat.bench.tables import grid
from leanbeat.ecg.aami import SYMBOLS
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.pipeline.data.source import Source
from leanbeat.settings.engines import DataSettings


def run(settings: DataSettings) -> dict[str, Any]:
    data = Source(settings.data, may_simulate=False)
    beats = data.databases.beats("aami", InputRecipe(), tuple(SYMBOLS))
    groups = {"all": mitdb.RECORDS, "DS1": mitdb.DS1, "DS2": mitdb.DS2}
    counts = {name: beats[np.isin(beats.records, group)].counts() for name, group in groups.items()}
    return {
        "database": mitdb.DATABASE.name,
        "folder": str(data.databases.folder("aami")),
        "beats": counts,
    }


def show(report: dict[str, Any]) -> str:
    lines = [[name, *(f"{n:,}" for n in row.values())] for name, row in report["beats"].items()]
    return (
        f"MIT-BIH Arrhythmia Database (Moody and Mark, PhysioNet) in {report['folder']}\n\n"
        + grid(lines, ["records", *SYMBOLS])
    )
