"""`leanbeat export`: build one engine, and verify it before it is written."""

from __future__ import annotations

import shutil
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from bench.size import measure_size
from bench.tables import size
from compress.settings import Int8
from deploy.artefact import FLOAT_ONNX, HALF_ONNX, INT8_ONNX, Artefact
from deploy.native.bundle import DEFAULT_PREFIX, check_prefix
from deploy.verify import describe
from ecg.beats import OWN
from ecg.errors import InputError, LeanbeatError
from ecg.files import atomic_path, check_writable
from ecg.tasks import TASKS
from leanbeat import engines
from leanbeat.console import page
from leanbeat.opening import open_model, open_to_fit
from leanbeat.ship import check_compiler
from leanbeat.source import Source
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
    if source.precision != "fp32" and args.precision not in (None, source.precision):
        raise InputError(f"{source.name} is {source.precision} already: export the float32 model")
    if (args.to, args.precision) == ("native", "fp16"):
        raise InputError("the native engine has no float16: use --precision fp32 or int8")
    if args.keep_float and (source.precision, args.precision) != ("fp32", "int8"):
        raise InputError("--keep-float goes with --precision int8, for a float32 model")


def _verified(
    source: Artefact, engine: Artefact, examples: tuple[np.ndarray, str], data: Source
) -> dict[str, Any]:
    [check] = engines.verify(source, [engine], examples[0])
    if not check["passed"]:
        fix = "run it with ONNX Runtime" if engine.precision == "fp32" else "export it in float32"
        if engine.precision == "int8":
            fix += ", or give --keep-float auto and its own windows with --data"
        raise LeanbeatError(f"the engine only {describe(check)}, so it was not written: {fix}")
    return {
        **measure_size(engine),
        "verification": check,
        "data": examples[1],
        "warnings": (engine.card.notices if engine.card else []) + data.warnings,
    }


def run(args: Namespace) -> dict[str, Any]:
    data = Source(args.data, may_simulate=True)
    source = open_to_fit(args, data) if args.precision == "int8" else open_model(args, data)
    _check(source, args)
    quantising = args.precision == "int8" and source.precision == "fp32"
    if quantising:
        train, validation, _ = data.sides(source.described())
        examples = validation.spread(engines.VERIFIED_BEATS).windows, validation.source
    else:
        shape = source.card.input.shape if source.card else source.graph.input_shape
        examples = data.examples(source.card, shape, engines.VERIFIED_BEATS)
    if args.to == "native":
        check_compiler()
    with tempfile.TemporaryDirectory() as folder:
        # A plain ONNX export is the model as it stands, so that it can serve as a baseline.
        plain = args.to == "onnx" and args.precision in (None, "fp32")
        graph = engines.to_onnx(source, Path(folder, FLOAT_ONNX), trimmed=not plain)
        if quantising:
            int8 = Int8.keeping(args.keep_float)
            graph = engines.to_int8(graph, Path(folder, INT8_ONNX), train, int8)
        elif args.precision == "fp16" and source.precision == "fp32":
            graph = engines.to_float16(graph, Path(folder, HALF_ONNX))
        if args.to == "onnx":
            report = _verified(source, graph, examples, data)
            with atomic_path(args.out) as partial:
                shutil.copyfile(graph.file, partial)
        else:
            with workspace(args.out) as work:
                bundle = engines.to_native(
                    graph, work.staging, args.kernels, args.prefix or DEFAULT_PREFIX
                )
                report = _verified(source, bundle, examples, data)
    return {"model": source.name, "to": args.to, "out": str(args.out), **report}


def show(report: dict[str, Any]) -> str:
    data = {task.database.name: f"from {task.database.title}" for task in TASKS.values()}
    data |= {"simulated": "SIMULATED", "noise": "random noise", OWN: "your own"}
    text = (
        f"Wrote {report['out']}: {report['precision']}, {size(report['bytes'])} of weights.\n"
        f"It {describe(report['verification'])}; they were {data[report['data']]}."
    )
    return page([text], report["warnings"])
