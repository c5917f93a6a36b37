"""The windows to which two models give different labels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from leanbeat.ecg.beats import Beats
from leanbeat.ecg.metrics.scores import same_label

_EXAMPLES = 12
_KINDS = 8


def label_text(label: np.ndarray, classes: Sequence[str]) -> str:
    """Of one window: an index, or a truth value for each class."""
    indices = np.flatnonzero(label).tolist() if np.ndim(label) else [int(label)]
    return " + ".join(classes[index] for index in indices) or "none"


def changes(test: Beats, before: np.ndarray, after: np.ndarray) -> dict[str, Any]:
    """An example is only its place in `test` and the two answers, so none of the data is here."""
    places = np.flatnonzero(~same_label(before, after))
    pairs = [tuple(label_text(own[at], test.classes) for own in (before, after)) for at in places]
    shown = np.linspace(0, len(places) - 1, min(_EXAMPLES, len(places))).astype(int)
    found = {
        "beats": len(test),
        "changed": len(places),
        "kinds": [
            {"before": old, "after": new, "beats": count}
            for (old, new), count in Counter(pairs).most_common(_KINDS)
        ],
        "examples": [
            {"index": int(places[at]), "before": pairs[at][0], "after": pairs[at][1]}
            for at in shown
        ],
    }
    if test.labelled:
        was_right, is_right = same_label(before, test.labels), same_label(after, test.labels)
        found["now_right"] = int(np.sum(is_right & ~was_right))
        found["now_wrong"] = int(np.sum(was_right & ~is_right))
    return found
