"""One module per architecture, each with `Settings`, `Network` and the pruning `GROUPS`."""

from __future__ import annotations

import importlib
from types import ModuleType

from torch import nn

from ecg.errors import InputError
from train.card import Card
from train.recipes import MODELS


def architecture(name: str) -> ModuleType:
    # The name comes from a file, so it selects from a list and is never imported as given.
    known = sorted({entry.architecture for entry in MODELS.values()})
    if name not in known:
        raise InputError(
            f"unknown architecture {name!r}: this release has {', '.join(known)}; upgrade leanbeat"
        )
    return importlib.import_module(f"{__name__}.{name}")


def build(card: Card) -> nn.Module:
    """The network that `card` describes, with fresh weights."""
    module = architecture(card.architecture)
    try:
        return module.Network(
            module.Settings(**card.settings), card.input.samples, len(card.classes)
        )
    except TypeError as error:
        raise InputError(f"{card.architecture} does not take these settings: {error}") from error
