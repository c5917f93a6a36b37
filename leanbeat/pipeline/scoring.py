"""Scores as the commands report them: with their protocol, and with any collapse called out."""

from __future__ import annotations

from typing import Any

import numpy as np

from leanbeat.ecg.beats import OWN, Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import cinc2017
from leanbeat.ecg.datasets.collection import Collection
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.metrics.scores import macro
from leanbeat.ecg.outputs import Output
from leanbeat.ecg.splits import GIVEN, Split


def scores_on(
    test: Beats, rows: np.ndarray, split: Split | None, output: Output | None = None
) -> dict[str, Any]:
    """Scores with the name of their protocol: external, with no split. Only real labels give any.

    `output` is that of the model, which may give probabilities where another gives logits.
    """
    assert test.labelled
    protocol, fold = (split.protocol, split.fold) if split else ("external", None)
    scores = (output or test.output).score(test.labels, rows)
    if test.source == cinc2017.NAME:
        scored = {name: scores["per_class"][name] for name in cinc2017.SCORED}
        scores["challenge_f1"] = macro(scored, "f1")
    return {"protocol": protocol, "fold": fold, **scores}


def output_notes(card: Card) -> list[str]:
    """What the output of a user's network was taken to mean."""
    kinds = ",".join(part.kind for part in card.output.parts)
    return [f"The output was taken as {card.output} (--output {kinds})."] if card.foreign else []


def _own_note(card: Card, windows: int | None, external: bool) -> str:
    counted = f"{windows:,} {card.input.unit}s of your data, with its own labels"
    if external:
        return f"Scores: all {counted}; external: they count only if the model never saw them."
    if card.split.protocol == GIVEN:
        return f"Scores: {counted}: your validation set, by which `shrink` also chooses."
    if card.split.protocol == "inter":
        return f"Scores: {counted}, held out; inter: no test record was trained on."
    return f"Scores: {counted}, held out; {card.split}: a patient may be on both sides."


def protocol_note(card: Card, windows: int | None, external: bool = False) -> str:
    own = external or card.task == OWN
    note = _own_note(card, windows, external) if own else _database_note(card, windows)
    if (
        not external
        and card.split.protocol != GIVEN
        and any(step.get("step") == "adopt" for step in card.steps)
    ):
        note += " The source came trained: if it saw these windows then, the scores flatter."
    return note


def _database_note(card: Card, windows: int | None) -> str:
    task, unit = TASKS[card.task], card.input.unit
    if isinstance(task.database, Collection):
        labelled, caveat = "with the set's own labels", task.database.overlap
    else:
        labelled = "labelled by" if unit == "beat" else "labelled from the annotations of"
        labelled += " the database's cardiologists"
        caveat = "every test patient was also trained on, so a new wearer will score lower"
    if card.split.protocol == "inter":
        caveat = "records 201 (trained on) and 202 (tested) come from one person"
        caveat = "no test patient was trained on" if 202 in task.leave_out else caveat
    # Without a count, the note covers several folds.
    count, split = (
        (f"{windows:,} ", card.split) if windows else ("", f"{card.split.protocol}-patient")
    )
    sentences = [
        f"Scores: {count}held-out {task.database.title} {unit}s, {labelled}; {split}: {caveat}.",
        task.caveat,
        "Accuracy is the share of strips with just the right set of labels." * task.multi_label,
    ]
    return " ".join(filter(None, sentences))


def collapse_warning(found: dict[str, str], subject: str) -> list[str]:
    if not found:
        return []
    return [
        f"SENSITIVITY COLLAPSED in {subject}: {'; '.join(found.values())}. "
        "Accuracy hides this, because most beats are normal."
    ]
