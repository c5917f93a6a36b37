"""`leanbeat evaluate`: per-class scores on the beats that a model has not seen."""

from __future__ import annotations

from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.bench.hardware import working_threads
from leanbeat.console import progress
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.runner import run_all
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.metrics.scores import all_classes, collapses
from leanbeat.ecg.splits import GIVEN
from leanbeat.pipeline import end_to_end
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.opening import open_model
from leanbeat.pipeline.scoring import collapse_warning, output_notes, protocol_note, scores_on
from leanbeat.settings.engines import EvaluateSettings


def scored(model: Artefact, test: Beats, external: bool = False) -> dict[str, Any]:
    card = model.described()
    if not test.has_labels:
        why = "it has no labels for this model's output"
        if card.split.protocol == GIVEN and not external:
            why = "the model was trained on all of it"
        raise InputError(f"this data gives no scores, since {why}: give other, labelled windows")
    progress("loading the model", 0, 1)
    scores = scores_on(
        test,
        run_all(model.runner(working_threads()), test.windows, "scoring", progress),
        None if external else card.split,
        card.output,
    )
    found = collapses(all_classes(scores))
    notes = [protocol_note(card, len(test), external), *output_notes(card)]
    if absent := [name for name, count in test.counts().items() if not count]:
        notes.append(
            f"The test side has none of {', '.join(absent)}. Such a class counts as 0 in macro-F1 "
            "if it is ever predicted."
        )
    return scores | {
        "collapsed": list(found),
        "notes": notes,
        "warnings": card.notices + collapse_warning(found, "this model"),
    }


def run(settings: EvaluateSettings) -> dict[str, Any]:
    data = Source(settings.data, may_simulate=False)
    model = open_model(
        settings, data, settings.model, int8="native" if settings.end_to_end else None
    )
    card = model.described()
    if not card.trained:
        raise InputError(f"{model.name} is untrained, so it has no accuracy: see `leanbeat train`")
    protocol = settings.protocol or card.split.protocol
    asked = card.split
    if protocol != asked.protocol or settings.fold not in (None, asked.fold):
        asked = asked.changed(protocol, settings.fold)
    if asked != card.split:
        flags = f"--protocol {protocol}" + f" --fold {asked.fold}" * (protocol == "intra")
        raise InputError(
            f"the test beats of the split '{asked}' overlap the training beats of {model.name} "
            f"('{card.split}'): evaluate it on its own split, or train a model with {flags}"
        )
    scores = (
        end_to_end.scored(model, data) if settings.end_to_end else scored(model, *data.unseen(card))
    )
    report = {"model": model.name, **scores}
    return report | {"warnings": report["warnings"] + data.warnings}
