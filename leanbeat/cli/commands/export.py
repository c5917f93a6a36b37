"""`leanbeat export`: build one engine, and verify it before it is written."""

from __future__ import annotations

import shutil
import tempfile
from argparse import Namespace
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.base.files import atomic_path, check_writable
from leanbeat.bench.size import measure_size
from leanbeat.bench.tables import size
from leanbeat.compress.settings import Int8
from leanbeat.console import page, paragraphs, remark
from leanbeat.deploy.artefact import FLOAT_ONNX, HALF_ONNX, INT8_ONNX, Artefact, shipped_int8_graph
from leanbeat.deploy.native.bundle import DEFAULT_PREFIX, check_prefix
from leanbeat.deploy.native.targets.table import TARGETS
from leanbeat.deploy.tensorrt.kit import describe_state, read_kit
from leanbeat.deploy.tensorrt.target.check import is_fatal
from leanbeat.deploy.tensorrt.target.files import KIT, PLAN, RECORD, RESULTS
from leanbeat.deploy.verify import Parity, describe
from leanbeat.ecg.beats import OWN, Beats
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.pipeline import cross_builds, engines, kits
from leanbeat.pipeline.opening import open_model, open_to_fit
from leanbeat.pipeline.ship import check_compiler
from leanbeat.pipeline.source import Source
from leanbeat.pipeline.workspace import (
    check_bundle_folder,
    check_kit_folder,
    check_not_source,
    workspace,
)


@dataclass(frozen=True)
class _Export:
    args: Namespace
    source: Artefact
    windows: np.ndarray  # to verify on
    train: Beats | None  # to calibrate on, if it is to be quantised
    scratch: Path
    data: Source

    @cached_property
    def reference(self) -> np.ndarray:
        return engines.outputs(self.source, self.windows)

    def graph(self, *, trimmed: bool = True) -> Artefact:
        """The source as an ONNX file, in the precision that was asked for."""
        graph = engines.to_onnx(self.source, self.scratch / FLOAT_ONNX, trimmed=trimmed)
        if self.train is not None:
            int8, symmetric = Int8.keeping(self.args.keep_float), self.args.to == "tensorrt"
            return engines.to_int8(graph, self.scratch / INT8_ONNX, self.train, int8, symmetric)
        if self.args.precision == "fp16" and self.source.precision == "fp32":
            return engines.to_float16(graph, self.scratch / HALF_ONNX)
        return graph

    def parity(self, engine: Artefact) -> Parity:
        return engines.against(self.source, self.reference, engine, self.windows)

    def refuses(self, check: Parity) -> bool:
        card = self.source.card
        return is_fatal(check, self.args.to == "tensorrt" and card is not None and not card.trained)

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
        if self.args.to != "tensorrt":
            return "export it in float32, or give --keep-float auto and its own windows with --data"
        if self.train is None:
            return "export its float32 model with --precision int8"
        return "export it in fp16, or calibrate it on its own windows with --data"


def _to_onnx(export: _Export) -> dict[str, Any]:
    # A plain ONNX export is the model as it stands, so that it can serve as a baseline.
    graph = export.graph(trimmed=export.args.precision not in (None, "fp32"))
    report = export.report(graph)
    with atomic_path(export.args.out) as partial:
        shutil.copyfile(graph.file, partial)
    return report


def _to_native(export: _Export) -> dict[str, Any]:
    check_compiler()
    args, graph = export.args, export.graph()
    with workspace(args.out) as work:
        kernels = args.kernels or (args.target and TARGETS[args.target].default_kernels)
        bundle = engines.to_native(graph, work.staging, kernels, args.prefix or DEFAULT_PREFIX)
        report = export.report(bundle)
        if args.target:
            report["target"] = cross_builds.add_target(
                bundle, args.target, export.windows, export.data
            )
        work.outdated.extend(cross_builds.built_files())
        return report


def _tensorrt_graph(export: _Export) -> tuple[Artefact, Parity]:
    """Symmetric int8 is coarser than that for CPUs. If too coarse, sensitive layers are spared."""
    graph, args = export.graph(), export.args
    if export.train is None:
        graph = kits.for_tensorrt(graph, export.scratch / INT8_ONNX)
    check = export.parity(graph)
    if not export.refuses(check) or export.train is None or "auto" in args.keep_float:
        return graph, check
    remark(f"In int8 it only {describe(check)}. Going on with --keep-float auto.")
    sparing = Namespace(**vars(args) | {"keep_float": (*args.keep_float, "auto")})
    return _tensorrt_graph(replace(export, args=sparing))


def _to_tensorrt(export: _Export) -> dict[str, Any]:
    args, (graph, check) = export.args, _tensorrt_graph(export)
    report, reference = export.report(graph, check), (export.windows, export.reference)
    if export.train is not None:
        report["left_float"] = graph.described().steps[-1]["left"]
    with workspace(args.out) as work:
        work.outdated.extend(map(Path, (PLAN, RECORD, RESULTS)))
        kit = kits.to_kit(graph, work.staging, export.source.name, reference, args.batch)
        try:
            report |= kits.add_plan(kit) | {"sparse_layers": read_kit(kit.file).sparse_layers}
            return report | {"file_bytes": measure_size(kit)["file_bytes"]}
        except LeanbeatError as error:
            if (args.out / KIT).exists():  # an earlier kit is worth more than this one
                raise
            refusal = error
    # The target machine's TensorRT may be another, so the kit is written all the same.
    raise type(refusal)(f"{refusal}. No engine was kept; {args.out} holds the kit without one")


_WRITERS = {"onnx": _to_onnx, "native": _to_native, "tensorrt": _to_tensorrt}


def _check_target(source: Artefact, args: Namespace) -> None:
    if args.to != "native" and (args.prefix is not None or args.kernels or args.target):
        raise InputError("--prefix, --kernels and --target are for bundles: use --to native")
    if args.target and args.kernels:
        TARGETS[args.target].kernel_number(args.kernels)
    if args.to != "tensorrt" and args.batch is not None:
        raise InputError("--batch tunes a TensorRT plan: use it with --to tensorrt")
    if args.to == "native":
        check_prefix(DEFAULT_PREFIX if args.prefix is None else args.prefix)
        check_bundle_folder(args.out)
    elif args.to == "tensorrt":
        check_kit_folder(args.out)
        check_not_source(args.out / FLOAT_ONNX, source)
    else:
        check_writable(args.out, folder=False)
        check_not_source(args.out, source)


def _check_source(source: Artefact, args: Namespace) -> None:
    if source.kind in ("native", "tensorrt"):
        what = "bundle" if source.kind == "native" else "kit"
        raise InputError(f"{source.name} is a {what} already: export its checkpoint or ONNX file")
    if source.precision != "fp32" and args.precision not in (None, source.precision):
        raise InputError(f"{source.name} is {source.precision} already: export the float32 model")
    if args.to == "tensorrt" and source.kind == "onnx" and len(source.graph.inputs) > 1:
        raise InputError(f"{source.name} has several inputs, and a kit takes one: use --to native")
    if (args.to, args.precision) == ("native", "fp16"):
        raise InputError("the native engine has no float16: use --precision fp32 or int8")
    if args.keep_float and (source.precision, args.precision) != ("fp32", "int8"):
        raise InputError("--keep-float goes with --precision int8, for a float32 model")


def run(args: Namespace) -> dict[str, Any]:
    data = Source(args.data, may_simulate=True)
    source = open_to_fit(args, data) if args.precision == "int8" else open_model(args, data)
    _check_source(source, args)
    if args.precision == "int8" and args.to != "tensorrt" and not args.keep_float:
        own_data = source.described().task == OWN
        source = (not own_data and shipped_int8_graph(args.model)) or source
    _check_target(source, args)
    train = None
    if args.precision == "int8" and source.precision == "fp32":
        train, validation, _ = data.splits(source.described())
        windows, origin = validation.spread(engines.VERIFIED_BEATS).windows, validation.source
    else:
        shape = source.card.input.shape if source.card else source.graph.input_shape
        windows, origin = data.examples(source.card, shape, engines.VERIFIED_BEATS)
    with tempfile.TemporaryDirectory() as folder:
        report = _WRITERS[args.to](_Export(args, source, windows, train, Path(folder), data))
    report |= {"data": origin, "warnings": report["warnings"] + data.warnings}
    return {"model": source.name, "to": args.to, "out": str(args.out), **report}


def _kit_lines(report: dict[str, Any]) -> list[str]:
    lines = [f"The engine was {describe_state(report)}."]
    if report["reason"]:
        lines += [f"{report['reason']}."]
    if report["sparse_layers"]:
        lines += [f"{report['sparse_layers']} layers have 2:4 weights, for TensorRT to use."]
    if report.get("left_float"):
        lines += [f"Left in float32: {', '.join(report['left_float'])}."]
    script = Path(report["out"], "run.py")
    return [*lines, f"On the target machine, `python {script}` builds, verifies and times it."]


def show(report: dict[str, Any]) -> str:
    data = {task.database.name: f"from {task.database.title}" for task in TASKS.values()}
    data |= {"simulated": "SIMULATED", "noise": "random noise", OWN: "your own"}
    is_kit = report["to"] == "tensorrt"
    subject = "Its graph, in ONNX Runtime on the CPU," if is_kit else "It"
    text = (
        f"Wrote {report['out']}: {report['precision']}, {size(report['bytes'])} of weights.\n"
        f"{subject} {describe(report['verification'])}; they were {data[report['data']]}."
    )
    more = _kit_lines(report) if is_kit else []
    more += cross_builds.target_lines(report["target"]) if "target" in report else []
    return page([text, paragraphs(more)] if more else [text], report["warnings"])
