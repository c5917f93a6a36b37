"""`leanbeat export`: build one engine, and verify it before it is written."""

from __future__ import annotations

import shutil
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from bench.size import measure_size
from bench.tables import size
from deploy.artefact import FLOAT_ONNX, INT8_ONNX, Artefact, resolve
from deploy.native.bundle import DEFAULT_PREFIX, check_prefix
from deploy.verify import describe
from ecg.errors import InputError, LeanbeatError
from ecg.files import atomic_path, check_writable
from ecg.splits import Sides
from ecg.tasks import TASKS
from leanbeat import engines
from leanbeat.console import page
from leanbeat.ship import check_compiler
from leanbeat.source import Source, noise
from leanbeat.workspace import check_bundle_folder, check_not_source, workspace


def _check(source: Artefact, args: Namespace) -> None:
    if source.kind == "native":
        raise InputError(f"{source.name} is a bundle already: export its checkpoint or ONNX file")
    if args.to == "native":
        check_prefix(DEFAULT_PREFIX if args.prefix is None else args.prefix)
        check_bundle_folder(args.out)
    else:
        if args.prefix is not None or args.kernels:
            raise InputError("--prefix and --kernels are for bundles: use them with --to native")
        check_writable(args.out, folder=False)
        check_not_source(args.out, source)
    if (source.precision, args.precision) == ("int8", "fp32"):
        raise InputError(f"{source.name} is int8 already: export the float32 model instead")
    if args.precision == "int8" and source.precision == "fp32":
        source.described()  # calibrating needs its beats


def _verified(source: Artefact, engine: Artefact, sides: Sides | None) -> dict[str, Any]:
    if sides:
        windows = sides.validation.spread(engines.VERIFIED_BEATS).windows
    else:
        windows = noise(source.graph.input_shape, engines.VERIFIED_BEATS)
    [check] = engines.verify(source, [engine], windows)
    if not check["passed"]:
        fix = "export it in float32" if engine.precision == "int8" else "run it with ONNX Runtime"
        raise LeanbeatError(f"the engine only {describe(check)}, so it was not written: {fix}")
    return {
        **measure_size(engine),
        "verification": check,
        "data": sides.validation.source if sides else "noise",
        "warnings": engine.card.notices if engine.card else [],
    }


def run(args: Namespace) -> dict[str, Any]:
    source = resolve(args.model)
    _check(source, args)
    sides = Source(args.data, may_simulate=True).sides(source.card) if source.card else None
    if args.to == "native":
        check_compiler()
    with tempfile.TemporaryDirectory() as folder:
        graph = source
        if source.kind == "checkpoint":
            # A plain ONNX export is the model as it stands, so that it can serve as a baseline.
            plain = args.to == "onnx" and args.precision != "int8"
            graph = engines.to_onnx(source, Path(folder, FLOAT_ONNX), trimmed=not plain)
        if sides and args.precision == "int8" and source.precision == "fp32":
            graph = engines.to_int8(graph, Path(folder, INT8_ONNX), sides.train)
        if args.to == "onnx":
            report = _verified(source, graph, sides)
            with atomic_path(args.out) as partial:
                shutil.copyfile(graph.file, partial)
        else:
            with workspace(args.out) as work:
                bundle = engines.to_native(
                    graph, work.staging, args.kernels, args.prefix or DEFAULT_PREFIX
                )
                report = _verified(source, bundle, sides)
    return {"model": source.name, "to": args.to, "out": str(args.out), **report}


def show(report: dict[str, Any]) -> str:
    data = {task.database.name: f"from {task.database.title}" for task in TASKS.values()}
    data |= {"simulated": "SIMULATED", "noise": "random noise"}
    text = (
        f"Wrote {report['out']}: {report['precision']}, {size(report['bytes'])} of weights.\n"
        f"It {describe(report['verification'])}; they were {data[report['data']]}."
    )
    return page([text], report["warnings"])
