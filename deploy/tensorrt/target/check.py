"""A plan's logits against the source model's, by the limits that the kit was exported under."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .errors import Failure
from .files import Kit

Engine = Callable[[np.ndarray], np.ndarray]


def lengths(beats: np.ndarray) -> np.ndarray:
    return np.count_nonzero(~np.isnan(beats[:, 0]), axis=1)


def _run_all(kit: Kit, engine: Engine, beats: np.ndarray) -> np.ndarray:
    logits, each = np.empty((len(beats), *kit.output_shape), np.float32), lengths(beats)
    for length in np.unique(each):
        rows = np.flatnonzero(each == length)
        # The first alone, since a plan may have other kernels for a batch of one.
        for part in filter(len, np.split(rows, range(1, len(rows), kit.most[0]))):
            filled = np.resize(part, kit.fixed_batch or len(part))
            logits[part] = engine(beats[filled, :, :length])[: len(part)]
    return logits


def parity(kit: Kit, engine: Engine) -> dict[str, Any]:
    beats, source = kit.reference()
    logits = _run_all(kit, engine, beats)
    finite = bool(np.isfinite(source).all() and np.isfinite(logits).all())
    span = max(float(np.ptp(source)), float(np.finfo(np.float32).tiny))
    error = float(np.abs(logits - source).max()) / span if finite else 1.0
    ours, theirs = (own > 0 if kit.multi_label else own.argmax(axis=1) for own in (logits, source))
    same = float((ours == theirs).reshape(len(beats), -1).all(axis=1).mean())
    close = same >= kit.least_agreement if kit.precision == "int8" else error <= kit.most_error
    return {
        "precision": kit.precision,
        "beats": len(beats),
        "error": error,
        "agreement": same,
        "passed": finite and close,
    }


def describe(kit: Kit, result: dict[str, Any]) -> str:
    if kit.precision == "int8":
        found = f"gives its source's label on {result['agreement']:.2%} of"
        return f"{found} {result['beats']:,} beats (needs {kit.least_agreement:.1%})"
    found = f"is within {result['error']:.1e} of the range of its source's logits on"
    return f"{found} {result['beats']:,} beats (needs {kit.most_error:.0e})"


def is_fatal(result: Mapping[str, Any], untrained: bool) -> bool:
    """Random weights give logits that all but tie, and labels that no int8 keeps.

    Such an engine has failed, and is said to have, but it still has a size and a speed.
    """
    ties = untrained and result["precision"] == "int8" and result["error"] < 1
    return not (result["passed"] or ties)


def warnings(kit: Kit, result: dict[str, Any]) -> list[str]:
    return [] if result["passed"] else [f"NOT VERIFIED: the plan only {describe(kit, result)}"]


def verify(kit: Kit, engine: Engine) -> dict[str, Any]:
    result = parity(kit, engine)
    if is_fatal(result, kit.untrained):
        fix = {
            "int8": "export it with --keep-float auto, or in fp16",
            "fp16": "export it in fp32",
        }.get(kit.precision, "run the ONNX file with ONNX Runtime")
        raise Failure(f"on this GPU the plan only {describe(kit, result)}: {fix}")
    return result
