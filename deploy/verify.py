"""Checking an engine's logits against those of the model that it was made from."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from leanbeat.ecg.metrics.scores import agreement, decide

FLOAT_TOLERANCE = 1e-4  # of the range of the source's logits
FLOAT16_TOLERANCE = 1e-2
INT8_AGREEMENT = 0.995


class Parity(TypedDict):
    precision: str
    beats: int
    error: float  # the largest difference, as a share of the range of the source's logits
    agreement: float  # the share of beats with the same label, or set of labels
    passed: bool


def _tolerance(precision: str) -> float:
    return FLOAT16_TOLERANCE if precision == "fp16" else FLOAT_TOLERANCE


def parity(
    source: np.ndarray, engine: np.ndarray, precision: str, multi_label: bool = False
) -> Parity:
    finite = bool(np.isfinite(source).all() and np.isfinite(engine).all())
    span = max(float(np.ptp(source)), float(np.finfo(np.float32).tiny))
    error = float(np.abs(engine - source).max()) / span if finite else 1.0
    same = agreement(decide(engine, multi_label), decide(source, multi_label))
    close = same >= INT8_AGREEMENT if precision == "int8" else error <= _tolerance(precision)
    return Parity(
        precision=precision,
        beats=len(source),
        error=error,
        agreement=same,
        passed=finite and close,
    )


def describe(result: Parity) -> str:
    if result["precision"] == "int8":
        return (
            f"gives its source's label on {result['agreement']:.2%} of {result['beats']:,} beats "
            f"(needs {INT8_AGREEMENT:.1%})"
        )
    return (
        f"is within {result['error']:.1e} of the range of its source's logits on "
        f"{result['beats']:,} beats (needs {_tolerance(result['precision']):.0e})"
    )
