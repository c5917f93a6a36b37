"""Making one artefact from another, and verifying it against its source."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from leanbeat.bench.hardware import working_threads
from leanbeat.compress.settings import Int8
from leanbeat.console import progress
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.native.bundle import DEFAULT_PREFIX, write_bundle
from leanbeat.deploy.runner import run_all
from leanbeat.deploy.runners.native import best_kernels
from leanbeat.deploy.verify import Parity, parity
from leanbeat.ecg.beats import Beats

VERIFIED_BEATS = 1000


def to_onnx(source: Artefact, path: Path, *, trimmed: bool) -> Artefact:
    if source.kind == "onnx":
        from leanbeat.deploy.foreign import copy_onnx

        copy_onnx(source.file, path, source.card, trimmed)
        return Artefact(path.name, "onnx", path)
    from leanbeat.compress.trim import trim
    from leanbeat.deploy.export import export_onnx

    progress("exporting to ONNX", 0, 1)
    network, card = source.checkpoint.network, source.checkpoint.card
    if trimmed and not card.input.any_length:
        network = trim(network, card.input.shape)
    export_onnx(network, card, path, trimmed)
    progress("exporting to ONNX", 1, 1)
    return Artefact(path.name, "onnx", path)


def check_names(source: Artefact, int8: Int8) -> None:
    """That the layers to be kept in float32 are there, ahead of any long work."""
    from leanbeat.compress.int8.graph_layers import matching
    from leanbeat.compress.quantize import prepared

    if int8.keep_float:
        matching(prepared(source.file).graph, int8.keep_float)


def to_float16(source: Artefact, path: Path) -> Artefact:
    from leanbeat.compress import half

    half.to_float16(source.file, path, source.card)
    return Artefact(path.name, "onnx", path)


def to_int8(
    source: Artefact, path: Path, train: Beats, int8: Int8 | None = None, symmetric: bool = False
) -> Artefact:
    """`symmetric` is TensorRT's form."""
    from leanbeat.compress.quantize import quantize
    from leanbeat.deploy.tensorrt.symmetric import make_symmetric

    rewrite = make_symmetric if symmetric else None
    quantize(source.file, path, source.described(), train, progress, int8, rewrite)
    return Artefact(path.name, "onnx", path)


def check_compiler() -> None:
    progress("building the native kernels", 0, 1)
    best_kernels()
    progress("building the native kernels", 1, 1)


def to_native(
    source: Artefact, folder: Path, kernels: str | None = None, prefix: str = DEFAULT_PREFIX
) -> Artefact:
    progress("compiling", 0, 1)
    write_bundle(source.graph, folder, kernels or best_kernels(), prefix)
    progress("compiling", 1, 1)
    return Artefact(folder.name, "native", folder)


def outputs(artefact: Artefact, windows: np.ndarray) -> np.ndarray:
    return run_all(artefact.runner(working_threads()), windows, "verifying", progress)


def against(source: Artefact, logits: np.ndarray, engine: Artefact, windows: np.ndarray) -> Parity:
    """By the rule for the engine's precision. `logits` are the source's, for `windows`."""
    output = source.card.output if source.card else None
    return parity(logits, outputs(engine, windows), engine.precision, output)


def verify(source: Artefact, engines: list[Artefact], windows: np.ndarray) -> list[Parity]:
    logits = outputs(source, windows)
    return [against(source, logits, engine, windows) for engine in engines]
