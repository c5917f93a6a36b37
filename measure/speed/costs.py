"""Fits the compiler's costs for this CPU's float kernels.

Random layers are timed in every layout that takes them. Each variant's time is then fitted as a
sum of its work's counts, with weights that are not negative, for the least relative error.
"""

from __future__ import annotations

import json
from collections import defaultdict
from unittest import mock

import numpy as np
from scipy.optimize import nnls

from leanbeat.bench.hardware import describe_machine
from leanbeat.console import progress
from leanbeat.deploy.native.floats import choice
from leanbeat.deploy.native.floats.layouts import BLOCK, Layouts
from leanbeat.deploy.native.layer import Layer, Tensor, Typed, Window
from leanbeat.deploy.native.packing.pack import pack
from leanbeat.deploy.native.timing import Stopwatch
from leanbeat.deploy.runners.native import best_kernels
from measure import shared

LAYERS = 800
MOST_PRODUCTS, MOST_WEIGHTS = 8e6, 1e5  # so that the weights stay in the second cache
STREAMED_BYTES = 4 << 20


def _layer(rng: np.random.Generator) -> Layer:
    while True:
        channels, rows = rng.choice([1, 4, 6, 12, 16, 24, 32, 48, 64, 128, 256], 2).tolist()
        length = int(rng.choice([1, 1, 2, 3, 4, 6, 8, 9, 16, 17, 32, 37, 64, 75, 128, 300]))
        taps, stride = (
            min(int(rng.choice([1, 3, 5, 7, 15])), 2 * length - 1),
            int(rng.choice([1, 1, 2])),
        )
        if (count := channels * rows * taps) < MOST_WEIGHTS and count * length < MOST_PRODUCTS:
            break
    shape, density = (rows, channels, taps), rng.choice([0.03, 0.1, 0.1, 0.2, 0.4, 1.0])
    kept = rng.random(shape) < density
    if rng.random() < 0.2:
        kept = kept[np.arange(rows) // BLOCK]
    weights = (rng.integers(-127, 128, shape) * kept).astype(rng.choice(["i1", "i1", "f4"]))
    source, out = Tensor("x", channels, length * stride), Tensor("y", rows, length)
    window = Window(taps, stride, 1, taps // 2)
    return Layer("", "conv", source, out, window, weights, rng.random((2, rows)), (0, 9))


def fit(kernels: str) -> dict[str, object]:
    rng, watch = np.random.default_rng(0), Stopwatch(kernels)
    ops = choice.DENSE + choice.SPARSE
    found, timed = defaultdict(list), []
    for done in range(LAYERS):
        progress("timing layers", done, LAYERS)
        layer = _layer(rng)
        layouts, program = (
            Layouts(layer, choice.MACHINES[kernels], 0),
            Typed(layer.input, layer.output, [layer]),
        )
        beats = rng.random((1, int(layer.input.size)), np.float32)
        timed.append([])
        for own in filter(None, (getattr(layouts, op)() for op in ops)):
            with mock.patch.object(choice, "choose_kernel", return_value=own):
                weights = pack(program, kernels).weights
            ns = float(np.percentile(watch.layers_ns(weights, beats, 0.004), 10))
            found[choice.variant(own)].append(np.array([*own.work, 1]) / ns)
            timed[-1].append((choice.variant(own), own.work, ns))
    costs = {
        name: nnls(np.array(rows), np.ones(len(rows)))[0] for name, rows in sorted(found.items())
    }
    losses = [
        min(own, key=lambda row: costs[row[0]] @ (*row[1], 1))[2] / min(row[2] for row in own)
        for own in timed
    ]
    return {
        "cpu": describe_machine()["cpu"],
        "chosen_over_quickest": round(float(np.mean(losses)), 3),
        "ns_per_byte": round(1e9 / watch.bytes_per_s(STREAMED_BYTES), 4),
        "ns": {name: [float(f"{cost:.3g}") for cost in own] for name, own in costs.items()},
    }


def costs() -> None:
    """Into the compiler's own table."""
    measured = json.loads(choice.COSTS.read_text()) | {best_kernels(): fit(best_kernels())}
    choice.COSTS.write_text(json.dumps(measured, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    shared.main([costs])
