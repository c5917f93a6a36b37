"""Every shipped model as a TensorRT plan, in each precision, for the usual GPUs and for Turing.

It needs MIT-BIH and TensorRT for RTX, which needs no GPU. Its plans are then not run.
"""

from __future__ import annotations

import contextlib
import io
import json
import tempfile
from pathlib import Path
from typing import Any

from leanbeat.bench.hardware import describe_machine
from leanbeat.cli.main import main
from leanbeat.deploy.tensorrt.target import layers
from leanbeat.deploy.tensorrt.target.build import TURING, build_plan
from leanbeat.deploy.tensorrt.target.errors import Failure
from leanbeat.deploy.tensorrt.target.files import PRECISIONS, Kit
from leanbeat.deploy.tensorrt.target.library import library
from leanbeat.deploy.tensorrt.target.machine import RTX
from leanbeat.train.recipes import MODELS, shipped_weights
from measure import shared
from measure.shared import store, stored


def _builds(folder: Path, capability: str) -> bool:
    """The builder's own answer, with leanbeat's forecast out of the way."""
    kit = Kit(folder)
    kit.matrix_products = False
    try:
        return bool(build_plan(kit, library(RTX), {"compute_capability": capability}, folder))
    except Failure:
        return False


def _export(model: str, precision: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        options = ("--to=tensorrt", f"--precision={precision}", f"--out={folder}")
        with contextlib.redirect_stdout(io.StringIO()) as out:
            if main(["export", model, *options, "--json"]):
                raise SystemExit(f"{model} could not be exported in {precision}")
        report = json.loads(out.getvalue())
        if not report["built"]:
            raise SystemExit(report["reason"])
        report["builds_for_turing"] = _builds(Path(folder), TURING)
    if report["builds_for_turing"] != (report["turing_limit"] is None):
        raise SystemExit(f"the export of {model} in {precision} is wrong about Turing")
    report["plan"]["layers"] = layers.counts(report["plan"])
    del report["out"]
    return report


def tables() -> dict[str, list[str]]:
    exports, plans, checks = stored("gpu")["exports"], [], []
    for model in dict.fromkeys(row["model"] for row in exports):
        rows = [row for row in exports if row["model"] == model]
        name = f"`{model}`"
        turing = ", ".join(row["precision"] for row in rows if row["builds_for_turing"])
        sizes = [
            f"{r['plan']['bytes'] / 1e6:.1f} ({r['plan']['weight_bytes'] / 1e6:.2f})" for r in rows
        ]
        counts = rows[-1]["plan"]["layers"]
        plans.append([name, turing, *sizes, f"{counts.get('int8', 0)} of {sum(counts.values())}"])
        *floats, int8 = (row["verification"] for row in rows)
        same = f"{100 * int8['agreement']:.1f}" + ("" if int8["passed"] else ", not verified")
        checks.append([name, *(f"{check['error']:.0e}" for check in floats), same])
    sizes = ["fp32 plan (its weights), MB", "fp16", "int8"]
    return {
        "docs/gpu.md": [
            shared.table(
                ["model", "builds for 7.5", *sizes, "int8 plan's layers in int8"], plans, 2
            ),
            shared.table(["model", "fp32 error", "fp16 error", "int8 same label, %"], checks),
        ]
    }


def plans() -> None:
    """It times nothing: about 3 minutes."""
    shipped = filter(shipped_weights, MODELS)
    exports = [_export(model, precision) for model in shipped for precision in PRECISIONS]
    store("gpu", {"hardware": describe_machine(), "exports": exports})


if __name__ == "__main__":
    shared.main([plans], tables)
