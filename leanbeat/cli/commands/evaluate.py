"""`leanbeat evaluate`: per-class scores on the beats that a model has not seen."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.bench.hardware import working_threads
from leanbeat.bench.tables import class_scores, score_headline
from leanbeat.console import page, paragraphs, progress
from leanbeat.deploy.artefact import Artefact, shipped_engine
from leanbeat.deploy.runner import run_all
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.metrics.scores import collapses
from leanbeat.pipeline import end_to_end
from leanbeat.pipeline.opening import open_model
from leanbeat.pipeline.scoring import collapse_warning, protocol_note, scores_on
from leanbeat.pipeline.source import Source


def scored(model: Artefact, test: Beats, external: bool = False) -> dict[str, Any]:
    card = model.described()
    progress("loading the model", 0, 1)
    scores = scores_on(
        test,
        run_all(model.runner(working_threads()), test.windows, "scoring", progress),
        None if external else card.split,
    )
    found = collapses(scores["per_class"])
    notes = [protocol_note(card, len(test), external)]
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


def run(args: Namespace) -> dict[str, Any]:
    data = Source(args.data, may_simulate=False)
    model = shipped_engine(args.model) if args.end_to_end else None
    model = model or open_model(args, data)
    card = model.described()
    if not card.trained:
        raise InputError(f"{model.name} is untrained, so it has no accuracy: see `leanbeat train`")
    protocol = args.protocol or card.split.protocol
    asked = card.split
    if protocol != asked.protocol or args.fold not in (None, asked.fold):
        asked = asked.changed(protocol, args.fold)
    if asked != card.split:
        flags = f"--protocol {protocol}" + f" --fold {asked.fold}" * (protocol == "intra")
        raise InputError(
            f"the test beats of the split '{asked}' overlap the training beats of {model.name} "
            f"('{card.split}'): evaluate it on its own split, or train a model with {flags}"
        )
    scores = (
        end_to_end.scored(model, data) if args.end_to_end else scored(model, *data.unseen(card))
    )
    report = {"model": model.name, **scores}
    return report | {"warnings": report["warnings"] + data.warnings}


def show(report: dict[str, Any]) -> str:
    if "qrs" in report:
        return end_to_end.show(report)
    parts = [score_headline(report), class_scores(report), paragraphs(report["notes"])]
    return page(parts, report["warnings"])
