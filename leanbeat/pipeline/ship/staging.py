"""Making a run's files from its model, and verifying each of them against it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from leanbeat.base.errors import LeanbeatError
from leanbeat.compress.settings import Int8
from leanbeat.deploy.artefact import BUNDLE, CHECKPOINT, FLOAT_ONNX, HALF_ONNX, INT8_ONNX, Artefact
from leanbeat.deploy.native.lower import Uncompilable
from leanbeat.deploy.verify import describe
from leanbeat.ecg.beats import Beats
from leanbeat.pipeline import engines
from leanbeat.pipeline.outputs.workspace import Workspace

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint

from dataclasses import dataclass

from leanbeat.deploy.verify import Parity


@dataclass(frozen=True)
class Staged:
    model: Artefact  # what the engines were made from
    engines: list[Artefact]  # float32 ONNX first; int8 ONNX and any bundle last
    refusal: Uncompilable | None  # why there is no bundle

    @property
    def int8(self) -> Artefact:
        return next(engine for engine in self.engines if engine.name == INT8_ONNX)


def _stage_source(source: Artefact, result: Checkpoint | None, work: Workspace) -> Artefact:
    """What the engines are made from, as it is read back."""
    if result is None and source.kind == "onnx":
        work.outdated.append(Path(CHECKPOINT))
        return source
    from leanbeat.train.checkpoint import load_checkpoint, save_checkpoint

    result, path = result or source.checkpoint, work.staging / CHECKPOINT
    save_checkpoint(result, path)
    return Artefact(CHECKPOINT, "checkpoint", path, load_checkpoint(path, result.network))


def stage(
    source: Artefact,
    before: Artefact,
    result: Checkpoint | None,
    train: Beats,
    work: Workspace,
    int8: Int8,
    float16: bool,
    kernels: str | None = None,
) -> Staged:
    """`before` is the source's ONNX file. With no `result`, the source is shipped as it is."""
    model = _stage_source(source, result, work)
    graph = engines.to_onnx(model if result else before, work.staging / FLOAT_ONNX, trimmed=True)
    made = [graph]
    if float16:
        made.append(engines.to_float16(graph, work.staging / HALF_ONNX))
    made.append(engines.to_int8(graph, work.staging / INT8_ONNX, train, int8))
    work.outdated.extend(map(Path, (HALF_ONNX, BUNDLE)))
    try:
        return Staged(
            model, [*made, engines.to_native(made[-1], work.staging / BUNDLE, kernels)], None
        )
    except Uncompilable as refusal:
        return Staged(model, made, refusal)


def verify(staged: Staged, windows: np.ndarray) -> dict[str, Parity]:
    """By the name of each engine. One in float32 must pass."""
    found = engines.verify(staged.model, staged.engines, windows)
    checks = dict(zip((engine.name for engine in staged.engines), found, strict=True))
    if not checks[FLOAT_ONNX]["passed"]:
        raise LeanbeatError(
            f"{FLOAT_ONNX} only {describe(checks[FLOAT_ONNX])}, so nothing was written: "
            "install the versions in constraints.txt and run it again"
        )
    return checks


def unverified(checks: dict[str, Parity], model: Artefact) -> list[str]:
    native = ", or export it to native" if BUNDLE in checks else ""
    failed = {name: check for name, check in checks.items() if not check["passed"]}
    qat = " or --qat" if failed and model.described().trained and model.can_be_trained else ""
    return [
        f"NOT VERIFIED: {name} only {describe(check)}. Use {FLOAT_ONNX}{native}; or run `quantize` "
        f"with --keep-float auto{qat}."
        for name, check in failed.items()
    ]
