"""Scoring a run's engines, and its source, on the test beats."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from leanbeat.bench.changes import changes
from leanbeat.bench.compare import Candidate
from leanbeat.bench.tables import Row
from leanbeat.console import progress
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.metrics.scores import agreement, collapses, decide, score
from leanbeat.ecg.splits import Splits
from leanbeat.pipeline.scoring import collapse_warning, protocol_note, scores_on

if TYPE_CHECKING:
    pass

SIMULATED_TEST_BEATS = 4000


def scored_beats(splits: Splits) -> Beats:
    return splits.test.spread(SIMULATED_TEST_BEATS) if splits.test.simulated else splits.test


def add_scores(report: dict[str, Any], candidates: list[Candidate], splits: Splits) -> None:
    """The first candidate is the source, and the second the result in float32."""
    rows: list[Row] = report["results"]
    test = scored_beats(splits)
    distinct = {id(candidate): candidate for candidate in candidates}
    found_by = {key: own.predict(test.windows, progress) for key, own in distinct.items()}
    logits = [found_by[id(candidate)] for candidate in candidates]
    labels = [decide(own, test.multi_label) for own in logits]
    for row, own in zip(rows[2:], labels[2:], strict=True):
        row["same_label"] = agreement(labels[1], own)
    source_card = candidates[0].artefact.described()
    if source_card.trained:
        report["changed"] = changes(test, labels[0], labels[-1])
    subject = "the native engine" if candidates[-1].engine == "native" else "the int8 model"

    if test.simulated:
        results = [score(labels[0], own, test.classes) for own in labels]
        for row, result in zip(rows, results, strict=True):
            row["simulated_agreement"] = result["accuracy"]
        report["notes"].append(
            f"Agreement: with the first column's labels, on {len(test):,} SIMULATED beats. "
            "Accuracy is not measured: it needs MIT-BIH, or labelled data of your own."
        )
        found = collapses(results[-1]["per_class"], results[0]["per_class"])
        subject += ", against the source model's labels on simulated beats"
    else:
        for row, own in list(zip(rows, logits, strict=True))[not source_card.trained :]:
            row |= scores_on(test, own, source_card.split)
        report["notes"].append(protocol_note(source_card, len(test)))
        found = collapses(rows[-1]["per_class"], rows[0].get("per_class"))
    report["collapsed"] = list(found)
    report["warnings"] += collapse_warning(found, subject)
