"""Scoring a run's engines, and its source, on the test beats."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from leanbeat.bench.changes import changes
from leanbeat.bench.compare import Candidate
from leanbeat.bench.tables import Row
from leanbeat.console import progress
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import Card
from leanbeat.ecg.metrics.scores import all_classes, collapses
from leanbeat.ecg.outputs import Output, Part, Values
from leanbeat.ecg.splits import GIVEN, Splits
from leanbeat.pipeline.scoring import collapse_warning, protocol_note, scores_on

SIMULATED_TEST_BEATS = 4000

Metric = Callable[[Any, Any], Any]


def scored_beats(splits: Splits) -> Beats:
    return splits.test.spread(SIMULATED_TEST_BEATS) if splits.test.simulated else splits.test


def labels_a_window(output: Output) -> bool:
    """Whether it says one thing of each window, a class or a set of labels."""
    return isinstance(output, Part) and not isinstance(output, Values) and output.steps == 1


def _agreement_note(test: Beats, card: Card) -> str:
    if test.simulated:
        return (
            f"Agreement: with the first column's labels, on {len(test):,} SIMULATED beats. "
            "Accuracy is not measured: it needs MIT-BIH, or labelled data of your own."
        )
    why = "the data has no labels"
    if card.split.protocol == GIVEN:
        why += " that the model was not trained on: give --validation a labelled file"
    return (
        f"Agreement: with the first column, on {len(test):,} windows of your data; for values, the "
        f"share of its variance that is kept. Accuracy is not measured, since {why}."
    )


def _against_source(
    rows: list[Row], found: list[np.ndarray], outputs: list[Output], test: Beats
) -> list[dict[str, Any]]:
    """Scores with the source's answers as the truth. Of those, only the agreement is reported."""
    said = outputs[0].decide(found[0])
    results = [output.score(said, own) for output, own in zip(outputs, found, strict=True)]
    for row, result in zip(rows, results, strict=True):
        shares = [own.get("accuracy", own.get("r2")) for own in result.get("outputs", [result])]
        row["simulated_agreement" if test.simulated else "source_agreement"] = max(0, min(shares))
    return results


def add_scores(
    report: dict[str, Any], candidates: list[Candidate], splits: Splits, metric: Metric | None
) -> None:
    """The first candidate is the source, and the second the result in float32."""
    rows: list[Row] = report["results"]
    test, source = scored_beats(splits), candidates[0].artefact.described()
    distinct = {id(candidate): candidate for candidate in candidates}
    found_by = {key: own.predict(test.windows, progress) for key, own in distinct.items()}
    found = [found_by[id(candidate)] for candidate in candidates]
    outputs = [candidate.artefact.described().output for candidate in candidates]
    if labels_a_window(source.output):
        for row, own in zip(rows[2:], found[2:], strict=True):
            row["same_label"] = outputs[1].agreement(own, found[1])
        if source.trained:
            first, last = outputs[0].decide(found[0]), outputs[-1].decide(found[-1])
            report["changed"] = changes(test, first, last)
    subject = "the native engine" if candidates[-1].engine == "native" else "the int8 model"

    if test.labelled:
        for row, own, output in list(zip(rows, found, outputs, strict=True))[not source.trained :]:
            row |= scores_on(test, own, source.split, output)
            if metric is not None:
                from leanbeat.train.losses import own_metric

                row["metric"] = own_metric(metric, test, own)
        report["notes"].append(protocol_note(source, len(test)))
        results = rows
    else:
        results = _against_source(rows, found, outputs, test)
        report["notes"].append(_agreement_note(test, source))
        subject += ", against the source model's labels"
        subject += " on simulated beats" if test.simulated else ""
    collapsed = collapses(all_classes(results[-1]), all_classes(results[0]) or None)
    report["collapsed"] = list(collapsed)
    report["warnings"] += collapse_warning(collapsed, subject)
