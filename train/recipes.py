"""The named models and how each is trained, as data. Reading them needs no PyTorch."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ecg.aami import FOUR_CLASSES
from ecg.errors import InputError
from ecg.splits import Split
from ecg.windows import InputRecipe
from train.card import Card

WEIGHTS = Path(__file__).parent / "weights"


@dataclass(frozen=True)
class Recipe:
    """Settings of the fit loop: AdamW, with a linear warm-up and a cosine decay."""

    epochs: float
    learning_rate: float
    batch_size: int = 128
    weight_decay: float = 0.05
    warm_up: float = 0.1  # share of the steps
    class_weight_power: float = 0.25  # a class of n beats weighs n ** -power in the loss
    augment: bool = False


@dataclass(frozen=True)
class Entry:
    summary: str
    architecture: str  # a module of train.models
    settings: dict[str, Any] = field(default_factory=dict)
    classes: tuple[str, ...] = FOUR_CLASSES
    input: InputRecipe = field(default_factory=InputRecipe)
    training: Recipe | None = None  # None for a model that is only there to be measured
    fine_tuning: Recipe | None = None

    def card(self) -> Card:
        """Of the model before any training."""
        return Card(self.architecture, self.settings, self.classes, self.input, Split())


MODELS = {
    "hprnet": Entry(
        "HPRNet at a quarter of the paper's width, without dead taps",
        "hprnet",
        {"width": 0.25, "depth": 4, "dead_taps": False},
        training=Recipe(epochs=10, learning_rate=3e-3, weight_decay=0.1, augment=True),
        fine_tuning=Recipe(epochs=0.75, learning_rate=1.2e-3, warm_up=0.02),
    ),
    "hprnet-published": Entry(
        "HPRNet as its paper counts it, dead taps and 8-way head included: the baseline",
        "hprnet",
        {"width": 1.0, "depth": 4, "dead_taps": True},
        classes=(*FOUR_CLASSES, "Q", "unused 1", "unused 2", "unused 3"),
    ),
}


def entry(name: str) -> Entry:
    if name not in MODELS:
        raise InputError(f"unknown model {name!r}: use one of {', '.join(MODELS)}")
    return MODELS[name]


def shipped_weights(name: str) -> Path | None:
    path = WEIGHTS / f"{name}.safetensors"
    return path if path.is_file() else None
