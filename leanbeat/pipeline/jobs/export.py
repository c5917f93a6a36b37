"""`leanbeat export`: build one engine, and verify it before it is written."""

from __future__ import annotations

import filecmp
import shutil
import tempfile
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.base.files import atomic_path
from leanbeat.bench.size import measure_size
from leanbeat.compress.settings import Int8
from leanbeat.console import remark
from leanbeat.deploy.artefact import FLOAT_ONNX, HALF_ONNX, INT8_ONNX, Artefact, resolve
from leanbeat.deploy.native.bundle import DEFAULT_PREFIX, check_prefix
from leanbeat.deploy.native.targets.table import TARGETS
from leanbeat.deploy.tensorrt.kit import read_kit
from leanbeat.deploy.tensorrt.target.check import is_fatal
from leanbeat.deploy.tensorrt.target.files import KIT, PLAN, RECORD, RESULTS
from leanbeat.deploy.verify import Parity, describe
from leanbeat.ecg.beats import OWN, Beats
from leanbeat.pipeline import cross_builds, engines, kits
from leanbeat.pipeline.data.examples import example_windows
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.jobs import export_all
from leanbeat.pipeline.opening import open_model, open_to_fit
from leanbeat.pipeline.outputs.authorship import sign_onnx
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.pipeline.outputs.workspace import workspace
from leanbeat.pipeline.scoring import output_notes
from leanbeat.settings.engines import ExportSettings
from leanbeat.train.recipes import MODELS


@dataclass(frozen=True)
class _Export:
    settings: ExportSettings
    source: Artefact
    windows: np.ndarray  # to verify on
    train: Beats | None  # to calibrate on, if it is to be quantised
    scratch: Path
    data: Source
    guard: Guard

    @cached_property
    def reference(self) -> np.ndarray:
        return engines.outputs(self.source, self.windows)

    def graph(self, *, trimmed: bool = True) -> Artefact:
        """The source as an ONNX file, in the precision that was asked for."""
        graph = engines.to_onnx(self.source, self.scratch / FLOAT_ONNX, trimmed=trimmed)
        if self.train is not None:
            int8, symmetric = Int8.keeping(self.settings.keep_float), self.settings.to == "tensorrt"
            return engines.to_int8(graph, self.scratch / INT8_ONNX, self.train, int8, symmetric)
        if self.settings.precision == "fp16" and self.source.precision == "fp32":
            return engines.to_float16(graph, self.scratch / HALF_ONNX)
        return graph

    def parity(self, engine: Artefact) -> Parity:
        return engines.against(self.source, self.reference, engine, self.windows)

    def refuses(self, check: Parity) -> bool:
        card = self.source.card
        return is_fatal(
            check, self.settings.to == "tensorrt" and card is not None and not card.trained
        )

    def report(self, engine: Artefact, check: Parity | None = None) -> dict[str, Any]:
        check = check or self.parity(engine)
        if self.refuses(check):
            raise LeanbeatError(
                f"the engine only {describe(check)}, so it was not written: {self._fix(engine)}"
            )
        warnings = engine.card.notices if engine.card else []
        if not check["passed"]:
            warnings.append(f"NOT VERIFIED: it only {describe(check)}. Use it only for timing.")
        return {**measure_size(engine), "verification": check, "warnings": warnings}

    def _fix(self, engine: Artefact) -> str:
        if engine.precision == "fp32":
            return "run it with ONNX Runtime"
        if engine.precision == "fp16":
            return "export it in float32"
        if self.settings.to != "tensorrt":
            return "export it in float32, or give --keep-float auto and its own windows with --data"
        if self.train is None:
            return "export its float32 model with --precision int8"
        return "export it in fp16, or calibrate it on its own windows with --data"


def _to_onnx(export: _Export) -> dict[str, Any]:
    # A plain ONNX export is the model as it stands, so that it can serve as a baseline.
    graph = export.graph(trimmed=export.settings.precision not in (None, "fp32"))
    report = export.report(graph)
    out = export.settings.out
    same = out.is_file() and filecmp.cmp(out, graph.file, shallow=False)
    export.guard.check_file(out, known_as_ours=same)
    with atomic_path(out) as partial:
        shutil.copyfile(graph.file, partial)
        sign_onnx(partial)
    return report


def _to_native(export: _Export) -> dict[str, Any]:
    engines.check_compiler()
    settings, graph = export.settings, export.graph()
    with workspace(settings.out, export.guard) as work:
        kernels = settings.kernels or (settings.target and TARGETS[settings.target].default_kernels)
        bundle = engines.to_native(graph, work.staging, kernels, settings.prefix or DEFAULT_PREFIX)
        report = export.report(bundle)
        if settings.target:
            report["target"] = cross_builds.add_target(
                bundle, settings.target, export.windows, export.data
            )
        work.outdated.append(Path())
        return report


def _tensorrt_graph(export: _Export) -> tuple[Artefact, Parity]:
    """Symmetric int8 is coarser than that for CPUs. If too coarse, sensitive layers are spared."""
    graph, settings = export.graph(), export.settings
    if export.train is None:
        graph = kits.for_tensorrt(graph, export.scratch / INT8_ONNX)
    check = export.parity(graph)
    if not export.refuses(check) or export.train is None or "auto" in settings.keep_float:
        return graph, check
    remark(f"In int8 it only {describe(check)}. Going on with --keep-float auto.")
    sparing = replace(settings, keep_float=(*settings.keep_float, "auto"))
    return _tensorrt_graph(replace(export, settings=sparing))


def _to_tensorrt(export: _Export) -> dict[str, Any]:
    settings, (graph, check) = export.settings, _tensorrt_graph(export)
    report, reference = export.report(graph, check), (export.windows, export.reference)
    if export.train is not None:
        report["left_float"] = graph.described().steps[-1]["left"]
    with workspace(settings.out, export.guard) as work:
        work.outdated.extend(map(Path, (PLAN, RECORD, RESULTS)))
        kit = kits.to_kit(graph, work.staging, export.source.name, reference, settings.batch)
        try:
            report |= kits.add_plan(kit) | {"sparse_layers": read_kit(kit.file).sparse_layers}
            return report | {"file_bytes": measure_size(kit)["file_bytes"]}
        except LeanbeatError as error:
            if (settings.out / KIT).exists():  # an earlier kit is worth more than this one
                raise
            refusal = error
    # The target machine's TensorRT may be another, so the kit is written all the same.
    raise type(refusal)(f"{refusal}. No engine was kept; {settings.out} holds the kit without one")


_WRITERS = {"onnx": _to_onnx, "native": _to_native, "tensorrt": _to_tensorrt}


def _check_target(source: Artefact, settings: ExportSettings, guard: Guard) -> None:
    if settings.to != "native" and (
        settings.prefix is not None or settings.kernels or settings.target
    ):
        raise InputError("--prefix, --kernels and --target are for bundles: use --to native")
    if settings.target and settings.kernels:
        TARGETS[settings.target].kernel_number(settings.kernels)
    if settings.to != "tensorrt" and settings.batch is not None:
        raise InputError("--batch tunes a TensorRT plan: use it with --to tensorrt")
    if settings.to == "native":
        check_prefix(DEFAULT_PREFIX if settings.prefix is None else settings.prefix)
        guard.check_bundle(settings.out)
    elif settings.to == "tensorrt":
        guard.check_kit(settings.out, FLOAT_ONNX)
    else:  # earlier releases did not mark a file with no card: that is known once it is made again
        guard.check_file(settings.out, known_as_ours=source.card is None)


def _check_source(source: Artefact, settings: ExportSettings) -> None:
    if source.kind in ("native", "tensorrt"):
        what = "bundle" if source.kind == "native" else "kit"
        raise InputError(f"{source.name} is a {what} already: export its checkpoint or ONNX file")
    if source.precision != "fp32" and settings.precision not in (None, source.precision):
        raise InputError(f"{source.name} is {source.precision} already: export the float32 model")
    if (settings.to, settings.precision) == ("native", "fp16"):
        raise InputError("the native engine has no float16: use --precision fp32 or int8")
    if settings.keep_float and (source.precision, settings.precision) != ("fp32", "int8"):
        raise InputError("--keep-float goes with --precision int8, for a float32 model")


def run(settings: ExportSettings) -> dict[str, Any]:
    if settings.precision == "all":
        return export_all.run(settings, run)
    data = Source(settings.data, may_simulate=True)
    source = (
        open_to_fit(settings, data)
        if settings.precision == "int8"
        else open_model(settings, data, settings.model)
    )
    _check_source(source, settings)
    guard = Guard.of(settings, source)
    usual_int8 = (
        settings.precision == "int8" and settings.to != "tensorrt" and not settings.keep_float
    )
    if usual_int8 and settings.model in MODELS and source.described().task != OWN:
        source = resolve(source.name, int8="onnx")
    _check_target(source, settings, guard)
    train = None
    if settings.precision == "int8" and source.precision == "fp32":
        train, validation, _ = data.splits(source.described())
        windows, origin = validation.spread(engines.VERIFIED_BEATS).windows, validation.source
    else:
        shape = source.card.input.shape if source.card else source.graph.input_shape
        windows, origin = example_windows(data, source.card, shape, engines.VERIFIED_BEATS)
    with tempfile.TemporaryDirectory() as folder:
        report = _WRITERS[settings.to](
            _Export(settings, source, windows, train, Path(folder), data, guard)
        )
    report["notes"] = output_notes(source.card) if source.card else []
    report |= {"data": origin, "warnings": report["warnings"] + data.warnings}
    return {"model": source.name, "to": settings.to, "out": str(settings.out), **report}
