"""A report's figures for each layer: its zeros and its time."""

from __future__ import annotations

from typing import Any

from leanbeat.bench.pages.scores import row_name
from leanbeat.bench.results import RunReport

_SLOWEST = 8


def _timed(run: RunReport) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """The columns `layers`, `kernels` and `time_us`, and the result of their engine."""
    rows = run.get("results", [])
    for row in reversed(rows):
        if "profile" in row:
            keys = {"layers": "name", "kernels": "kernel", "time_us": "time_us"}
            own = row["profile"]["layers"]
            return {column: [layer[key] for layer in own] for column, key in keys.items()}, row
        if own := run.get("layer_times") or row.get("layer_times"):
            return own, row
    return None


def _times(columns: dict[str, Any], row: dict[str, Any]) -> dict[str, Any]:
    times_us = map(float, columns["time_us"])
    layers = list(zip(columns["layers"], columns["kernels"], times_us, strict=True))
    total_us = sum(us for _, _, us in layers)
    ranked = sorted(enumerate(layers, 1), key=lambda found: -found[1][2])
    return {
        "plot": {
            "values": [us for _, _, us in layers],
            "names": [f"{name} ({kernel})" for name, kernel, _ in layers],
        },
        "of": row_name(row),
        "slowest": [(place, *layer) for place, layer in ranked[:_SLOWEST]],
        "others_us": [layer[2] for _, layer in ranked[_SLOWEST:]],
        "total_us": total_us,
        "latency_us": row["latency_us"],
        "in_turns": "layers_us" in row,  # earlier releases timed the layers afterwards
    }


def by_layer(run: RunReport) -> dict[str, Any]:
    """Names as text and figures as numbers, which the page's script takes on trust."""
    found: dict[str, Any] = {"sparsity": None, "times": None}
    if (own := run.get("sparsity")) and own["layers"]:
        layers = list(zip(own["layers"], own["weights"], own["zeros"], strict=True))
        found["sparsity"] = {
            "values": [round(100 * zeros / weights, 2) for _, weights, zeros in layers],
            "names": [f"{name}: {zeros:,} of {weights:,}" for name, weights, zeros in layers],
        }
    if timed := _timed(run):
        found["times"] = _times(*timed)
    found["histograms"] = {
        name: own | {"reach": float(own["reach"]), "counts": list(map(int, own["counts"]))}
        for name, own in run.get("histograms", {}).items()
        if own["weights"]
    }
    return found
