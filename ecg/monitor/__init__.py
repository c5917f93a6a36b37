"""The monitor of every bundle, from Python: the front end, a beat classifier, and episodes.

The C beside this file does the work. `monitor.h` says how it is put together.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from leanbeat.base.compiling import EngineError, build
from leanbeat.base.errors import InputError
from leanbeat.base.files import cache_folder
from leanbeat.ecg.card import Card
from leanbeat.ecg.front import cuts
from leanbeat.ecg.monitor.live import KINDS, Classifier, declared

__all__ = ["KINDS", "SOURCES", "classifier", "library"]

SOURCES = Path(__file__).parent


@functools.cache
def library() -> ctypes.CDLL:
    try:
        return declared(build(SOURCES / "host.c", SOURCES.parent, cache_folder() / "engine"))
    except EngineError as error:
        raise InputError(str(error)) from error


def classifier(card: Card, run: Callable[[np.ndarray], np.ndarray]) -> Classifier:
    """`run` gives the outputs, for a batch of windows, of the model that `card` describes."""
    cut, letters = bytes(cuts.cut_for(card.input)), "".join(cuts.beat_labels(card))
    return Classifier(
        library(), cut, card.input.padded_shape, letters, card.gives_probabilities, run
    )
