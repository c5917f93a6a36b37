"""Checking an engine's outputs against those of the model that it was made from."""

from __future__ import annotations

from typing import NotRequired, TypedDict

import numpy as np

from leanbeat.ecg.outputs import Output, Part, Values, plain_output

# Errors are shares of the range of the source's output.
FLOAT_TOLERANCE = 1e-4
FLOAT16_TOLERANCE = 1e-2
INT8_TYPICAL_ERROR = 0.02
INT8_VALUE_ERROR = 0.15  # the largest, where the output is a value and not a score for a class
INT8_AGREEMENT = 0.995
_LEAST_RANGE = 0.01  # of its size: an output that hardly moves must not magnify rounding


class Parity(TypedDict):
    precision: str
    beats: int
    error: float  # the largest difference, as a share of the range of the source's output
    typical_error: NotRequired[float]  # the mean difference, likewise
    agreement: float  # the share of beats with the same label, or set of labels; of values, R2
    kind: NotRequired[str]  # of the output that these figures are of: of several, the worst
    passed: bool


def _tolerance(precision: str) -> float:
    return FLOAT16_TOLERANCE if precision == "fp16" else FLOAT_TOLERANCE


def _of_part(source: np.ndarray, engine: np.ndarray, precision: str, part: Part) -> Parity:
    finite = bool(np.isfinite(source).all() and np.isfinite(engine).all())
    error, typical, same = 1.0, 1.0, 0.0
    if finite:
        least = max(_LEAST_RANGE * float(np.abs(source).max()), float(np.finfo(np.float32).tiny))
        shares = np.abs(engine.astype(np.float64) - source) / max(float(np.ptp(source)), least)
        error, typical = float(shares.max()), float(shares.mean())
        same = part.agreement(engine, source)
    if precision != "int8":
        close = error <= _tolerance(precision)
    elif isinstance(part, Values):
        close = typical <= INT8_TYPICAL_ERROR and error <= INT8_VALUE_ERROR
    else:
        close = typical <= INT8_TYPICAL_ERROR and same >= INT8_AGREEMENT
    return Parity(
        precision=precision,
        beats=len(source),
        error=error,
        typical_error=typical,
        agreement=same,
        kind=part.kind,
        passed=finite and close,
    )


def assumed_output(size: int) -> Output:
    """Of a model that does not say what it gives: a score for each class, or else one value."""
    names = tuple(map(str, range(size)))
    return plain_output(names, multi_label=False) if size > 1 else Values((1,))


def parity(
    source: np.ndarray, engine: np.ndarray, precision: str, output: Output | None = None
) -> Parity:
    """Of two models' rows."""
    output = output or assumed_output(source.shape[1])
    each = zip(output.rows_by_part(source), output.rows_by_part(engine), output.parts, strict=True)
    found = [_of_part(wanted, own, precision, part) for wanted, own, part in each]
    return max(found, key=lambda own: (not own["passed"], own["error"]))


def describe(result: Parity) -> str:
    count, error = f"{result['beats']:,}", result["error"]
    if result["precision"] != "int8":
        return (
            f"is within {error:.1e} of the range of its source's outputs on {count} beats "
            f"(needs {_tolerance(result['precision']):.0e})"
        )
    typical = ""
    if "typical_error" in result:  # earlier reports and kits have none
        typical = (
            f", with a typical error of {result['typical_error']:.2%} of the output's range "
            f"(needs {INT8_TYPICAL_ERROR:.0%})"
        )
    if result.get("kind") == Values.kind:
        return (
            f"is within {error:.1%} of the range of its source's values on {count} windows "
            f"(needs {INT8_VALUE_ERROR:.0%}){typical}"
        )
    return (
        f"gives its source's label on {result['agreement']:.2%} of {count} beats "
        f"(needs {INT8_AGREEMENT:.1%}){typical}"
    )
