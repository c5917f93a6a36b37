"""Scores as the commands report them: with their protocol, and with any collapse called out."""

from __future__ import annotations

from typing import Any

import numpy as np

from ecg.beats import Beats
from ecg.scores import score
from ecg.splits import Split


def scores_on(test: Beats, logits: np.ndarray, split: Split) -> dict[str, Any]:
    """Scores with the name of their protocol. Only real beats may have them."""
    assert not test.simulated
    scores = score(test.labels, logits.argmax(axis=1), test.classes)
    return {"protocol": split.protocol, "fold": split.fold, **scores}


def protocol_note(split: Split, beats: int) -> str:
    caveat = (
        "every test patient was also trained on, so a new wearer will score lower"
        if split.protocol == "intra"
        else "records 201 (trained on) and 202 (tested) come from one person"
    )
    return (
        f"Scores: {beats:,} held-out MIT-BIH beats, labelled by the database's cardiologists; "
        f"{split}: {caveat}."
    )


def collapse_warning(found: dict[str, str], subject: str) -> list[str]:
    if not found:
        return []
    return [
        f"SENSITIVITY COLLAPSED in {subject}: {'; '.join(found.values())}. "
        "Accuracy hides this, because most beats are normal."
    ]
