"""A plan's outputs against the source model's, by the limits that the kit was exported under.

It is `deploy.verify`'s rule, for machines without leanbeat.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .errors import Failure
from .files import Kit, Part

_LEAST_RANGE = 0.01  # of its size: an output that hardly moves must not magnify rounding


def lengths(beats: np.ndarray) -> np.ndarray:
    return np.count_nonzero(~np.isnan(beats[:, 0]), axis=1)


def _run_all(kit: Kit, engine: Callable[[np.ndarray], np.ndarray], beats: np.ndarray) -> np.ndarray:
    rows, each = np.empty((len(beats), kit.output_size), np.float32), lengths(beats)
    for length in np.unique(each):
        chosen = np.flatnonzero(each == length)
        # The first alone, since a plan may have other kernels for a batch of one.
        for part in filter(len, np.split(chosen, range(1, len(chosen), kit.most[0]))):
            filled = np.resize(part, kit.fixed_batch or len(part))
            rows[part] = engine(beats[filled, :, :length])[: len(part)]
    return rows


def _agreement(part: Part, source: np.ndarray, engine: np.ndarray) -> float:
    """The share of decisions that are the same, or for values the share of variance."""
    if part.kind == "values":
        wanted = source.astype(np.float64)
        spread, missed = np.sum((wanted - wanted.mean(0)) ** 2), np.sum((engine - wanted) ** 2)
        return max(0.0, float(1 - missed / spread)) if spread else float(missed == 0)
    ours, theirs = (own.reshape(-1, part.width, part.stride) for own in (engine, source))
    if part.kind == "class" and part.width > 1:
        return float((ours.argmax(axis=1) == theirs.argmax(axis=1)).mean())
    return float(((ours > part.threshold) == (theirs > part.threshold)).all(axis=1).mean())


def _of_part(kit: Kit, part: Part, source: np.ndarray, engine: np.ndarray) -> dict[str, Any]:
    finite = bool(np.isfinite(source).all() and np.isfinite(engine).all())
    error, typical, same, limits = 1.0, 1.0, 0.0, kit.limits
    if finite:
        least = max(_LEAST_RANGE * float(np.abs(source).max()), float(np.finfo(np.float32).tiny))
        shares = np.abs(engine.astype(np.float64) - source) / max(float(np.ptp(source)), least)
        error, typical = float(shares.max()), float(shares.mean())
        same = _agreement(part, source, engine)
    if kit.precision != "int8":
        close = error <= limits.error
    elif part.kind == "values":
        close = typical <= limits.typical_error and error <= limits.value_error
    else:
        close = typical <= limits.typical_error and same >= limits.agreement
    return {
        "precision": kit.precision,
        "beats": len(source),
        "error": error,
        "typical_error": typical,
        "agreement": same,
        "kind": part.kind,
        "passed": finite and close,
    }


def parity(kit: Kit, engine: Callable[[np.ndarray], np.ndarray]) -> dict[str, Any]:
    """`engine` gives rows. Of several outputs, the figures are the worst one's."""
    beats, source = kit.reference()
    rows, start, found = _run_all(kit, engine, beats), 0, []
    for part in kit.parts:
        columns, start = slice(start, start + part.size), start + part.size
        found.append(_of_part(kit, part, source[:, columns], rows[:, columns]))
    return max(found, key=lambda own: (not own["passed"], own["error"]))


def describe(kit: Kit, result: dict[str, Any]) -> str:
    count, error, limits = f"{result['beats']:,} beats", result["error"], kit.limits
    if kit.precision != "int8":
        found = f"is within {error:.1e} of the range of its source's outputs on {count}"
        return f"{found} (needs {limits.error:.0e})"
    if result.get("kind") == "values":
        found = f"is within {error:.1%} of the range of its source's values on {count}"
        found += f" (needs {limits.value_error:.0%})"
    else:
        found = f"gives its source's label on {result['agreement']:.2%} of {count}"
        found += f" (needs {limits.agreement:.1%})"
    if "typical_error" not in result or limits.typical_error == np.inf:
        return found
    typical = f"a typical error of {result['typical_error']:.2%} of the output's range"
    return f"{found}, with {typical} (needs {limits.typical_error:.0%})"


def is_fatal(result: Mapping[str, Any], untrained: bool) -> bool:
    """Random weights give logits that all but tie, and labels that no int8 keeps.

    Such an engine has failed, and is said to have, but it still has a size and a speed.
    """
    ties = untrained and result["precision"] == "int8" and result["error"] < 1
    return not (result["passed"] or ties)


def warnings(kit: Kit, result: dict[str, Any]) -> list[str]:
    return [] if result["passed"] else [f"NOT VERIFIED: the plan only {describe(kit, result)}"]


def verify(kit: Kit, engine: Callable[[np.ndarray], np.ndarray]) -> dict[str, Any]:
    result = parity(kit, engine)
    if is_fatal(result, kit.untrained):
        fix = {
            "int8": "export it with --keep-float auto, or in fp16",
            "fp16": "export it in fp32",
        }.get(kit.precision, "run the ONNX file with ONNX Runtime")
        raise Failure(f"on this GPU the plan only {describe(kit, result)}: {fix}")
    return result
