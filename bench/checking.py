"""Checking the very calls that are timed: a wrong answer has no speed worth knowing."""

from __future__ import annotations

from typing import Any

import numpy as np

from leanbeat.bench.tables import Row, engine_name
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.runner import BATCH, Call
from leanbeat.deploy.verify import describe, parity
from leanbeat.ecg.outputs import join_outputs

SINGLES = 32  # windows that are run one at a time, since a batch may take other kernels


def _rows(outputs: Any, count: int) -> np.ndarray:
    return join_outputs(outputs if isinstance(outputs, tuple) else [outputs], count)


def rows_as_timed(single: Call, batched: Call | None, windows: np.ndarray) -> np.ndarray:
    """The first few one at a time, and the rest in whole batches if there is a call for those."""
    alone = min(SINGLES, len(windows) // 2) if batched else len(windows)
    found = [_rows(single(window[None]), 1) for window in windows[:alone]]
    for start in range(alone, len(windows), BATCH):
        assert batched is not None
        batch = np.resize(windows[start : start + BATCH], (BATCH, *windows.shape[1:]))
        found.append(_rows(batched(batch), BATCH))
    return np.concatenate(found)[: len(windows)]


def checked(row: Row, engine: Artefact, expected: np.ndarray, found: np.ndarray) -> Row:
    """The row with its `verification`, and with a notice if that failed."""
    check = parity(expected, found, row["precision"], engine.card.output if engine.card else None)
    failure = f"NOT VERIFIED: {engine_name(row)} {row['precision']} only {describe(check)}"
    notices = row["notices"] if check["passed"] else [*row["notices"], failure]
    return row | {"verification": check, "notices": notices}
