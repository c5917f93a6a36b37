"""Each method of the search as one knob, the share of the source's weights to keep."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from leanbeat.compress import distill
from leanbeat.compress.int8.qat import fit_rounded
from leanbeat.compress.prune import prune_and_fit, prune_once
from leanbeat.compress.settings import Pruning
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.train.checkpoint import Checkpoint, fresh
from leanbeat.train.device import cpu_threads
from leanbeat.train.fit import Execution, TeacherLogits, fit
from leanbeat.train.recipes import MAX_WIDTH, TrainingRecipe, entry_for, fitted_to

LONGER = 4  # a search fine-tunes for up to so many times the recipe's epochs
_SPARSE_WITH_CHANNELS = 0.8
# For each method: the least and the most to keep, and about the bytes that a kept weight costs.
RANGES = {
    "student": (1e-5, 0.8, 1.1),
    "channels": (0.004, 0.8, 1.1),
    "channels+sparse": (0.001, 0.8 * (1 - _SPARSE_WITH_CHANNELS), 3.0),
    "sparse": (0.01, 0.3, 2.8),
    "scanned": (0.01, 0.3, 2.8),
    "blocks": (0.02, 0.7, 1.3),
}


@dataclass(frozen=True)
class Material:
    """All that a fit needs, and no test beats. It travels to Ray's workers whole."""

    card: Card  # the source's
    source: Checkpoint | None  # none of an ONNX file that cannot be brought into PyTorch
    parameters: int
    train: Beats
    validation: Beats
    teacher_logits: TeacherLogits


@dataclass(frozen=True)
class Design:
    method: str
    keep: float

    def _student(self, material: Material) -> Card:
        """The widest with no more than its share of the weights."""
        card = distill.student_card(material.card, None, material.parameters)
        low, high = 0.01, MAX_WIDTH
        while high - low > 0.005:
            width = (low + high) / 2
            count = distill.parameters(distill.at_width(card, width))
            low, high = (width, high) if count <= self.keep * material.parameters else (low, width)
        return distill.at_width(card, math.floor(1000 * low) / 1000)

    def _prunings(self) -> list[Pruning]:
        def channels(keep: float) -> Pruning:
            return Pruning(round(1 - math.sqrt(keep), 3), pattern="channel")

        if self.method == "channels":
            return [channels(self.keep)]
        if self.method == "channels+sparse":
            return [
                channels(self.keep / (1 - _SPARSE_WITH_CHANNELS)),
                Pruning(_SPARSE_WITH_CHANNELS),
            ]
        scope = "sensitivity" if self.method == "scanned" else Pruning.scope
        pattern = "block" if self.method == "blocks" else Pruning.pattern
        return [Pruning(round(1 - self.keep, 3), scope=scope, pattern=pattern)]

    def name(self, material: Material) -> str:
        if self.method == "student":
            return f"student, width {self._student(material).settings['width']:.2f}"
        parts = zip(self.method.split("+"), self._prunings(), strict=True)
        return " + ".join(f"{method} {pruning.ratio:g}" for method, pruning in parts)

    def make(
        self, material: Material, run: Execution, recipe: TrainingRecipe | None = None
    ) -> Checkpoint:
        """With no recipe it is not fitted, and only its size and speed are those to come."""
        train, validation, teacher_logits = (
            material.train,
            material.validation,
            material.teacher_logits,
        )
        if self.method == "student":
            student = fresh(self._student(material), run.seed)
            return (
                fit(student, train, validation, recipe, run, teacher_logits=teacher_logits)
                if recipe
                else student
            )
        model, (*earlier, last) = material.source, self._prunings()
        assert model is not None
        for pruning in earlier:
            model = prune_once(model, pruning, train, run)
        if recipe is None:
            return prune_once(model, last, train, run)
        return prune_and_fit(model, last, train, validation, recipe, run, teacher_logits)

    def recipe(self, material: Material) -> TrainingRecipe:
        """With the most epochs that are worth their time."""
        if self.method == "student":
            card = self._student(material)
            return fitted_to(entry_for(card).recipe, card, len(material.train), None)
        return fine_tuning(material.card, material, LONGER)


def fine_tuning(card: Card, material: Material, times: int = 1) -> TrainingRecipe:
    recipes = entry_for(card)
    recipe = recipes.fine_tuning or recipes.recipe
    return fitted_to(replace(recipe, epochs=times * recipe.epochs), card, len(material.train), None)


def fitted(
    design: Design, material: Material, recipe: TrainingRecipe | None, run: Execution, threads: int
) -> Checkpoint:
    with cpu_threads(threads):
        return design.make(material, run, recipe)


def rounded(
    model: Checkpoint, material: Material, recipe: TrainingRecipe, run: Execution
) -> Checkpoint:
    return fit_rounded(
        model, material.train, material.validation, recipe, run, material.teacher_logits
    )
