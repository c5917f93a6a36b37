"""An example through the monitor's first half once, and through its second as often as needed."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from leanbeat.ecg.monitor.live import Chain, Classifier
from leanbeat.gateway.episode_training.corpus import Example

if TYPE_CHECKING:
    from leanbeat.gateway.episode_training.networks import Weights

AF_FEATURES = 75
_Witness = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


@dataclass(frozen=True)
class Observed:
    example: Example  # without its signal
    samples: int
    findings: np.ndarray
    logits: np.ndarray


def observe(classifier: Classifier, example: Example) -> Observed:
    chain, nothing = Chain(classifier, example.fs_hz), np.empty(0, np.float32)
    parts = [chain.observe(piece) for piece in (*chain.pieces(example.signal), nothing)]
    findings, logits = zip(*parts, strict=True)
    joined = np.concatenate(findings, dtype=findings[0].dtype), np.concatenate(logits)
    return Observed(replace(example, signal=nothing), len(example.signal), *joined)


def judge(
    classifier: Classifier,
    observed: Observed,
    af: Weights | None = None,
    vf: Weights | None = None,
    witness: Any = None,
) -> np.ndarray:
    """Its reports, with these networks in place of those that ship."""
    chain = Chain(classifier, observed.example.fs_hz)
    chain.library.lb_host_rewire(
        chain.address, af and af.as_struct(), vf and vf.as_struct(), witness
    )
    return chain.judge(observed.findings, observed.logits)


def af_windows(classifier: Classifier, observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    """The span and the features of each window that the AF network is asked about."""
    spans, rows = [], []

    def keep(_: int, first: int, last: int, features: int) -> None:
        spans.append((first, last))
        rows.append(ctypes.string_at(features, 4 * AF_FEATURES))

    judge(classifier, observed, witness=_Witness(keep))
    features = np.frombuffer(b"".join(rows), np.float32).reshape(-1, AF_FEATURES)
    return np.array(spans, np.int64).reshape(-1, 2), features
