"""Folding normalisations, activations and residual adds into the layer before them."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from leanbeat.deploy.native.layer import UNBOUNDED, Layer, Program, then


def _merge(first: Layer, step: Layer) -> Layer | None:
    """`first` with the elementwise `step` folded in, or None if no one layer can do both."""
    if first.function != "same":
        return None
    if first.grid and not (step.grid == first.grid and step.only_clamps):  # it rounds in between
        return None
    if step.affine is not None and step.input != first.output:  # they cut it into other channels
        if first.op != "moves" or first.affine is not None:
            return None
        first = replace(first, output=step.input)
    output = replace(first.output, name=step.output.name)
    merged = replace(first, output=output, function=step.function, alpha=step.alpha, grid=step.grid)
    if first.residual:
        if step.residual or step.affine is not None:
            return None
        return replace(merged, sum_bounds=then(first.sum_bounds, step.bounds))
    if step.affine is not None:
        if first.bounds != UNBOUNDED:
            return None
        scale, shift = step.affine
        before = np.array([[1.0], [0.0]]) if first.affine is None else first.affine
        merged.affine = np.array([before[0] * scale, before[1] * scale + shift])
    return replace(
        merged,
        bounds=then(first.bounds, step.bounds),
        residual=step.residual,
        sum_bounds=step.sum_bounds,
    )


def fuse(program: Program) -> Program:
    """Takes the layers as `lower` gives them, where an add does nothing besides adding."""
    readers = Counter(name for layer in program.layers for name in layer.reads)
    readers[program.output.name] += 1
    done: dict[str, Layer] = {}  # by the name of the output, in running order
    for layer in program.layers:
        steps = [layer] if layer.op == "map" else []
        if layer.residual:
            steps.append(replace(layer, input=layer.residual, residual=layer.input))
        result = layer
        for step in steps:
            first = done.get(step.input.name)
            if first and readers[step.input.name] == 1 and (merged := _merge(first, step)):
                # The merged layer runs where the step did, by when its residual is ready.
                del done[step.input.name]
                result = merged
                break
        done[result.output.name] = result
    return replace(program, layers=list(done.values()))
