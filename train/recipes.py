"""The named models and how each is trained, as data. Reading them needs no PyTorch."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from leanbeat.base.errors import InputError
from leanbeat.ecg.aami import FOUR_CLASSES
from leanbeat.ecg.beats import OWN
from leanbeat.ecg.card import TRACED, Card
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.splits import Split
from leanbeat.ecg.windows import record_features
from leanbeat.ecg.windows.cut import InputRecipe

WEIGHTS = Path(__file__).parent / "weights"
MAX_WIDTH = 2.0
LEAST_STEPS, MOST_EPOCHS = 600, 60  # of a default fit on the user's own data, which may be few


@dataclass(frozen=True)
class TrainingRecipe:
    """Settings of the fit loop."""

    epochs: float
    learning_rate: float
    batch_size: int = 128
    weight_decay: float = 0.05  # decoupled under AdamW, else an L2 penalty
    warm_up: float = 0.1  # share of the steps
    class_weight_power: float = 0.25  # a class of n beats weighs n ** -power in the loss
    augment: bool = False
    changes: tuple[str, ...] = ("warp",)  # what augmenting does: see train.augment
    optimizer: Literal["adamw", "adam", "sgd"] = "adamw"
    momentum: float = 0.9  # of SGD
    decay: Literal["cosine", "steps", "plateau"] = "cosine"
    drops: tuple[float, ...] = ()  # under "steps", the shares of the fit that end in a tenfold cut
    # Several labels a window always take the weighted binary cross-entropy of train.losses.
    loss: Literal["cross-entropy", "focal", "squared"] = "cross-entropy"
    oversampled: tuple[str, ...] = ()  # classes that Borderline-SMOTE fills up
    oversample_to: dict[str, int] = field(default_factory=dict)  # beats, under each protocol
    keep_best: bool = False  # the epoch with the best validation accuracy, and not the last
    draw_power: float = 0.0  # an epoch draws each of a class's n windows as n ** -power


@dataclass(frozen=True)
class Entry:
    summary: str
    architecture: str  # a module of train.models
    settings: dict[str, Any] = field(default_factory=dict)
    classes: tuple[str, ...] = FOUR_CLASSES
    input: InputRecipe = field(default_factory=InputRecipe)
    training: TrainingRecipe | None = None  # None for a model that is only there to be measured
    fine_tuning: TrainingRecipe | None = None
    task: str = "aami"
    split: Split = field(default_factory=Split)
    intra: TrainingRecipe | None = None  # where `training` suits only the inter protocol
    temperature: float = 1.0  # that calibrates a fit to the data that it ships from
    by_task: dict[str, dict[str, Any]] = field(default_factory=dict)  # the fields that differ there

    def for_task(self, task: str) -> Entry:
        return replace(self, **self.by_task.get(task, {}))

    @property
    def recipe(self) -> TrainingRecipe:
        assert self.training is not None
        return self.training

    def suited(self, recipe: TrainingRecipe, card: Card) -> TrainingRecipe:
        """One of its recipes, for a network that may be wider than its own.

        Adam moves every weight by about the rate, so a layer's outputs move with its width. At
        four times its width and the same rate, HPRNet diverges.
        """
        own, width = self.settings.get("width", MAX_WIDTH), card.settings.get("width")
        if not isinstance(width, int | float) or width <= own or recipe.optimizer == "sgd":
            return recipe
        return replace(recipe, learning_rate=recipe.learning_rate * own / width)

    def card(self) -> Card:
        """Of the model before any training."""
        return Card(
            self.architecture, self.settings, self.classes, self.input, self.split, task=self.task
        )


def _fine_tuning(training: TrainingRecipe, epochs: float, learning_rate: float) -> TrainingRecipe:
    return replace(
        training, epochs=epochs, learning_rate=learning_rate, warm_up=0.02, decay="cosine"
    )


_RESNET18 = TrainingRecipe(
    epochs=12,
    learning_rate=4e-3,
    class_weight_power=0,
    augment=True,
    changes=("warp", "scale", "shift"),
)
_PDC_BILSTM = TrainingRecipe(
    epochs=12,
    learning_rate=5e-3,
    batch_size=64,
    weight_decay=0,
    class_weight_power=0,
    optimizer="adam",
    loss="focal",
    oversampled=("S", "F"),
    oversample_to={"intra": 3810, "inter": 7400},
)
# Rare classes are drawn more often, and weigh so much less that the made-up beats add little bias.
_PDC_BILSTM_INTRA = replace(
    _PDC_BILSTM,
    epochs=20,
    optimizer="adamw",
    weight_decay=0.05,
    augment=True,
    draw_power=0.3,
    class_weight_power=-0.5,
)
_SPP_NET = TrainingRecipe(
    epochs=5,
    learning_rate=0.03,
    batch_size=64,
    weight_decay=0,
    class_weight_power=0,
    optimizer="adam",
    loss="squared",
)
_MRR = TrainingRecipe(
    epochs=4,
    learning_rate=4e-3,
    batch_size=64,
    weight_decay=0,
    warm_up=0,
    augment=True,
    changes=("scale", "shift", "mask"),
    optimizer="adam",
    decay="steps",
    drops=(0.7, 0.9),
)
_MRR_PTBXL = replace(_MRR, epochs=20, warm_up=0.1, decay="cosine", drops=(), batch_size=48)
_MRR_RECORDS = TrainingRecipe(
    epochs=16,
    learning_rate=6e-3,
    batch_size=64,
    class_weight_power=0,
    augment=True,
    changes=("crop", "scale", "flip"),
)
_STRIPNET = replace(_MRR_RECORDS, epochs=20, learning_rate=4e-3, weight_decay=0.1)
_STRIPS = InputRecipe(100.0, 1000, 0, ("MLII", "II"), "millivolts", "db6", cut="strip")

_CONVNET = TrainingRecipe(
    epochs=60, learning_rate=8e-3, weight_decay=0.1, warm_up=0.05, augment=True
)

# Short, since a longer fit learns the training wearers, and does worse on new ones.
_BEATNET = TrainingRecipe(
    epochs=1,
    learning_rate=1e-2,
    batch_size=512,
    weight_decay=0.1,
    class_weight_power=0,
    augment=True,
    changes=("flip",),
)

MODELS = {
    "beatnet": Entry(
        "A tiny network over the beat, its RR intervals and the wearer's own normal beat",
        "beatnet",
        {"width": 1.0, "summary": 24, "features": 64},
        input=InputRecipe.wearer(),
        training=_BEATNET,
        fine_tuning=_fine_tuning(_BEATNET, 0.5, 2e-3),
        split=Split("inter"),
        temperature=1.35,  # from `measure.beatnet folds`
        intra=replace(
            _BEATNET, epochs=60, batch_size=512, weight_decay=0.2, changes=("scale", "warp")
        ),
    ),
    "hprnet": Entry(
        "HPRNet at a quarter of the paper's width, without dead taps",
        "hprnet",
        {"width": 0.25, "depth": 4, "dead_taps": False},
        training=TrainingRecipe(epochs=10, learning_rate=3e-3, weight_decay=0.1, augment=True),
        fine_tuning=TrainingRecipe(epochs=0.75, learning_rate=1.2e-3, warm_up=0.02),
    ),
    "hprnet-published": Entry(
        "HPRNet as its paper counts it, dead taps and 8-way head included: the baseline",
        "hprnet",
        {"width": 1.0, "depth": 4, "dead_taps": True},
        classes=(*FOUR_CLASSES, "Q", "unused 1", "unused 2", "unused 3"),
    ),
    "resnet18": Entry(
        "Improved ResNet-18 on 3 s slices, five classes, inter-patient",
        "resnet18",
        {"width": 0.5},
        classes=(*FOUR_CLASSES, "Q"),
        input=InputRecipe(
            360.0, 1080, 0, scaling="millivolts", denoise="db8", denoise_levels=9, cut="slice"
        ),
        training=_RESNET18,
        fine_tuning=_fine_tuning(_RESNET18, 4, 2e-3),
        task="aami-unpaced",
        split=Split("inter"),
    ),
    "pdc-bilstm": Entry(
        "Pyramidal convolution, dense blocks, channel attention and a BiLSTM on 300-sample beats",
        "pdc-bilstm",
        {"width": 1.0},
        input=InputRecipe(360.0, 300, 150, denoise="db6", denoise_levels=9, denoise_rule="bands"),
        training=_PDC_BILSTM,
        fine_tuning=_fine_tuning(_PDC_BILSTM, 2, 4e-3),
        task="aami-unpaced",
        split=Split(holdout=True),
        intra=_PDC_BILSTM_INTRA,
    ),
    "spp-net": Entry(
        "Two convolutions and a pooling pyramid on beats of any length, six beat types",
        "spp-net",
        {"width": 1.0},
        classes=TASKS["beat-types"].classes,
        input=InputRecipe(
            360.0, 720, 360, mitdb.LEADS, "min-max", "db5", 3, "sure", cut="midpoints"
        ),
        training=_SPP_NET,
        fine_tuning=_fine_tuning(_SPP_NET, 5, 0.02),
        task="beat-types",
        split=Split(holdout=True),
    ),
    "mrr": Entry(
        "Four networks, hand-made features and LightGBM on whole records or 10 s strips",
        "mrr",
        {"width": 0.0625, "folds": 3},
        classes=TASKS["rhythms"].classes,
        input=_STRIPS,
        training=_MRR,
        fine_tuning=_fine_tuning(_MRR, 2, 2e-3),
        task="rhythms",
        split=Split("inter"),
        by_task={
            "cinc2017": {
                "settings": {
                    "width": 0.0625,
                    "folds": 3,
                    "fusion": "corrected",
                    "rounds": 150,
                    "features": record_features.COUNT,
                },
                "training": _MRR_RECORDS,
                "fine_tuning": _fine_tuning(_MRR_RECORDS, 2, 1.5e-3),
            },
            "ptbxl": {"training": _MRR_PTBXL, "fine_tuning": _fine_tuning(_MRR_PTBXL, 3, 1e-3)},
        },
    ),
    "stripnet": Entry(
        "Six strided convolutions and the hand-made features: the student of `mrr`",
        "stripnet",
        {"width": 1.0},
        classes=TASKS["rhythms"].classes,
        input=_STRIPS,
        training=_STRIPNET,
        fine_tuning=_fine_tuning(_STRIPNET, 4, 1.5e-3),
        task="rhythms",
        split=Split("inter"),
        by_task={"cinc2017": {"settings": {"width": 1.0, "features": record_features.COUNT}}},
    ),
    "convnet": Entry(
        "Five strided convolutions and two linear layers: the student of `distill` and `shrink`",
        "convnet",
        {"width": 1.0},
        training=_CONVNET,
        fine_tuning=_fine_tuning(_CONVNET, 6, 3e-3),
    ),
}
_FOREIGN = Entry(
    "A user's own network",
    TRACED,
    training=TrainingRecipe(epochs=10, learning_rate=3e-3, batch_size=64),
    fine_tuning=TrainingRecipe(epochs=2, learning_rate=2e-3, batch_size=64, warm_up=0.02),
)


def entry(name: str) -> Entry:
    if name not in MODELS:
        raise InputError(f"unknown model {name!r}: use one of {', '.join(MODELS)}")
    return MODELS[name]


def entry_for(card: Card) -> Entry:
    """The named model whose recipes suit `card`: one with its very settings, if there is one."""
    if card.foreign:
        return _FOREIGN
    own = (card.architecture, card.settings)
    same = (model for model in MODELS.values() if (model.architecture, model.settings) == own)
    return (next(same, None) or entry(card.architecture)).for_task(card.task)


def fitted_to(
    recipe: TrainingRecipe, card: Card, windows: int, epochs: float | None
) -> TrainingRecipe:
    """One of its entry's recipes, for this model and so many windows. `epochs` is the user's."""
    recipe = entry_for(card).suited(recipe, card)
    if card.task == OWN:
        enough = min(MOST_EPOCHS, math.ceil(LEAST_STEPS / max(1, windows // recipe.batch_size)))
        recipe = replace(recipe, epochs=max(recipe.epochs, enough), oversampled=())
    # The sizes of the changes suit windows whose scale is known.
    augment = recipe.augment and card.input.cut != "given" and not card.input.channels_last
    return replace(recipe, epochs=epochs or recipe.epochs, augment=augment)


def shipped_weights(name: str) -> Path | None:
    path = WEIGHTS / f"{name}.safetensors"
    return path if path.is_file() else None
