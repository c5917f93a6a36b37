"""Where a native engine's time goes: each layer's, beside the least that this machine allows."""

from __future__ import annotations

from typing import Any

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.bench.tables import grid, size
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.native.bundle import MANIFEST, WEIGHTS, Line, read_manifest
from leanbeat.deploy.native.packing.pack import INTEGER_OPS
from leanbeat.deploy.native.timing import Stopwatch
from leanbeat.deploy.runners.native import best_kernels

_NAME_WIDTH = 34
# The kernels that multiply bytes, with those that the manifests of earlier releases name.
_OF_BYTES = {*INTEGER_OPS, "integer", "lookup", "shuffle", "quads", "quad_lines"}


class LayerClock:
    """Times a bundle's layers, in as many turns as it is given."""

    def __init__(self, bundle: Artefact, beats: np.ndarray) -> None:
        self.bundle, self.watch, self._beats = bundle, Stopwatch(best_kernels()), beats
        self._lines = read_manifest(bundle.file).layers
        self._weights = (bundle.file / WEIGHTS).read_bytes()
        self._turns_us: list[np.ndarray] = []

    def turn(self, seconds: float) -> None:
        times_us = (
            np.median(self.watch.layers_ns(self._weights, self._beats, seconds), axis=0) / 1e3
        )
        if len(self._lines) != len(times_us):
            manifest = self.bundle.file / MANIFEST
            raise InputError(f"{manifest} lists other layers: export the bundle again")
        self._turns_us.append(times_us)

    def timed(self) -> list[tuple[Line, float]]:
        """Each layer, with its median time in microseconds."""
        return list(zip(self._lines, np.median(self._turns_us, axis=0).tolist(), strict=True))


def layer_times(clock: LayerClock) -> dict[str, list[Any]]:
    """The times alone, as columns."""
    timed = clock.timed()
    return {
        "layers": [line.name for line, _ in timed],
        "kernels": [line.kernel for line, _ in timed],
        "time_us": [round(time_us, 3) for _, time_us in timed],
    }


def profile(clock: LayerClock) -> dict[str, Any]:
    """A layer's limit is the longer of two times: to read its bytes, and to do its products."""
    bundle, watch, timed = clock.bundle, clock.watch, clock.timed()
    limits = {
        "weight_bytes_per_s": watch.bytes_per_s((bundle.file / WEIGHTS).stat().st_size),
        "activation_bytes_per_s": watch.bytes_per_s(0),
        "fp32_multiply_adds_per_s": watch.multiply_adds_per_s(of_bytes=False),
        "int8_multiply_adds_per_s": watch.multiply_adds_per_s(of_bytes=True),
    }
    layers = []
    for line, time_us in timed:
        memory_s = line.bytes / limits["weight_bytes_per_s"]
        of_bytes = line.kernel in _OF_BYTES
        memory_s += (
            (1 if line.kernel in INTEGER_OPS else 4)
            * line.activations
            / limits["activation_bytes_per_s"]
        )
        rate = limits[f"{'int8' if of_bytes else 'fp32'}_multiply_adds_per_s"]
        bounds = {"memory": memory_s, "arithmetic": line.multiply_adds / rate}
        bound = max(bounds, key=bounds.__getitem__)
        keys = ("name", "kernel", "output", "bytes", "multiply_adds")
        layers.append(
            {key: getattr(line, key) for key in keys}
            | {"time_us": time_us, "limit_us": 1e6 * bounds[bound], "bound": bound}
        )
    return {"limits": limits, "layers": layers}


def _figures(layer: dict[str, Any]) -> list[str]:
    counts = [f"{layer[key]:,}" for key in ("bytes", "multiply_adds")]
    return [*counts, *(f"{layer[key]:,.2f}" for key in ("time_us", "limit_us"))]


def profile_table(row: dict[str, Any]) -> str:
    """Of a result that has a `profile`."""
    layers, limits = row["profile"]["layers"], row["profile"]["limits"]
    lines = []
    for layer in layers:
        name = " ".join(layer["name"].split())
        name = name if len(name) <= _NAME_WIDTH else f"..{name[2 - _NAME_WIDTH :]}"
        shape = "x".join(map(str, layer["output"]))
        lines.append([name, layer["kernel"], shape, *_figures(layer), layer["bound"]])
    keys = ("bytes", "multiply_adds", "time_us", "limit_us")
    lines.append(["all", "", "", *_figures({k: sum(own[k] for own in layers) for k in keys}), ""])
    title = f"{row['model']}, {row['precision']}"[-_NAME_WIDTH:]
    table = grid(lines, [title, "kernel", "output", "bytes", "products", "us", "limit", "by"])
    weights, activations, floats, bytes_ = (rate / 1e9 for rate in limits.values())
    return (
        f"{table}\n\nMeasured limits: {weights:.0f} GB/s through {size(row['bytes'])} of weights, "
        f"and {activations:.0f} GB/s through activations;\n{floats:.0f} billion multiply-adds a "
        f"second in float32, and {bytes_:.0f} billion in int8."
    )
