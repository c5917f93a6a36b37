"""What a run did to each layer, and which layers it left alone."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from leanbeat.bench import weights
from leanbeat.bench.size import measure_size
from leanbeat.deploy.artefact import Artefact
from leanbeat.ecg.card import Card

if TYPE_CHECKING:
    pass


def by_layer(before: Artefact, after: Artefact, last_row: dict[str, Any]) -> dict[str, Any]:
    """The layers' times move out of the last engine's row, and take the source's names."""
    old, new = weights.layer_weights(before), weights.layer_weights(after)
    histograms = {"before": weights.histogram(old), "after": weights.histogram(new)}
    found: dict[str, Any] = {"histograms": histograms, "sparsity": weights.sparsity(new)}
    if times := last_row.pop("layer_times", None):
        names = weights.layer_names(after.graph)
        found["layer_times"] = times | {"layers": [names.get(n, n) for n in times["layers"]]}
    return found


def left_alone(card: Card, source: Card) -> dict[str, dict[str, str]]:
    """The layers that this run's steps did not compress, with the reasons."""
    found: dict[str, dict[str, str]] = {"left_dense": {}, "left_float": {}}
    for step in card.steps:
        if step not in source.steps:
            found["left_dense" if step["step"] == "prune" else "left_float"] |= step.get("left", {})
    return found


def left_notes(left: dict[str, dict[str, str]]) -> list[str]:
    return [
        f"{title}: {', '.join(name for name in layers if layers[name] == reason)} ({reason})."
        for title, layers in zip(("Left dense", "Left in float32"), left.values(), strict=True)
        for reason in dict.fromkeys(layers.values())
    ]


def dead_taps_note(source: Artefact, saved: Artefact) -> str:
    before, after = measure_size(source), measure_size(saved)
    return (
        f"Every column is without dead taps. With them, as the paper counts, the model has "
        f"{before['parameters']:,} parameters and keeps {after['nonzero_parameters']:,}."
    )
