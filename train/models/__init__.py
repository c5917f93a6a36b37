"""One module per architecture, each with `Settings`, `Network` and the pruning `GROUPS`.

A network may also have `heads` and `finish`, which `train.fit` describes, and an ensemble has
`member_shapes`. A layer whose tensors hold indices has the property `intact`, which loading checks.
"""

from __future__ import annotations

import importlib
from dataclasses import fields
from types import ModuleType
from typing import Any

from torch import nn

from leanbeat.base.errors import InputError
from leanbeat.ecg.card import Card
from leanbeat.train.recipes import MAX_WIDTH, MODELS


def architecture(name: str) -> ModuleType:
    # The name comes from a file, so it selects from a list and is never imported as given.
    known = sorted({entry.architecture for entry in MODELS.values()})
    if name not in known:
        raise InputError(
            f"unknown architecture {name!r}: this release has {', '.join(known)}; upgrade leanbeat"
        )
    return importlib.import_module(f"{__name__}.{name.replace('-', '_')}")


def build(card: Card) -> nn.Module:
    """The network that `card` describes, with fresh weights."""
    module = architecture(card.architecture)
    defaults = {setting.name: setting.default for setting in fields(module.Settings)}
    for name, value in card.settings.items():
        if name not in defaults:
            raise InputError(
                f"{card.architecture} does not take the setting {name!r}: use {', '.join(defaults)}"
            )
        kind = type(defaults[name])
        if type(value) is not kind and (type(value), kind) != (int, float):
            raise InputError(f"{name} cannot be {value!r}: use a value like {defaults[name]!r}")
    settings = module.Settings(**card.settings)
    if not 0 < settings.width <= MAX_WIDTH:
        raise InputError(f"width {settings.width} is out of range: use above 0, up to {MAX_WIDTH}")
    return module.Network(settings, card.input.shape, len(card.classes))


def hook(network: nn.Module, name: str) -> Any:
    """That method of one of our architectures. A user's network may mean another thing by it."""
    return getattr(network, name, None) if type(network).__module__.startswith(__name__) else None


def scaled(channels: int, width: float) -> int:
    return max(1, round(channels * width))


def check_choice(name: str, value: object, valid: tuple[object, ...] | range) -> None:
    if value not in valid:
        shown = (
            f"{valid[0]} to {valid[-1]}" if isinstance(valid, range) else ", ".join(map(str, valid))
        )
        raise InputError(f"{name} {value} is out of range: use {shown}")
