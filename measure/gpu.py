"""Every model as a TensorRT plan, in each precision.

It needs MIT-BIH and a TensorRT. TensorRT for RTX needs no GPU, and
its plans are then not run.
"""

from __future__ import annotations

import contextlib
import io
import json
import tempfile
from typing import Any

from leanbeat.bench.hardware import describe_machine
from leanbeat.cli.main import main
from leanbeat.train.recipes import MODELS, shipped_weights
from measure import shared
from measure.shared import store, stored

PRECISIONS = ("fp32", "fp16", "int8")


def export(model: str, precision: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        options = ["--to", "tensorrt", "--precision", precision, "--out", folder, "--json"]
        if main(["export", model, *options]) != 0:
            raise SystemExit(f"{model} could not be exported in {precision}")
    report = json.loads(out.getvalue())
    if not report["built"]:
        raise SystemExit(report["reason"])
    del report["out"]
    return report | {"trained": shipped_weights(model) is not None}


def tables() -> dict[str, list[str]]:
    report, lines = stored("gpu"), []
    titles = ["model", "fp32 plan, MB", "fp16", "int8", "fp32 error", "fp16 error"]
    for model in dict.fromkeys(row["model"] for row in report["exports"]):
        rows = [row for row in report["exports"] if row["model"] == model]
        *floats, int8 = (row["verification"] for row in rows)
        cells = [f"`{model}`" + ", untrained" * (not rows[0]["trained"])]
        cells += [f"{row['plan']['bytes'] / 1e6:.1f}" for row in rows]
        cells += [*(f"{check['error']:.0e}" for check in floats), f"{100 * int8['agreement']:.1f}"]
        cells[-1] += ", not verified" * (not int8["passed"])
        lines.append(cells)
    return {"docs/gpu.md": [shared.table([*titles, "int8 same label, %"], lines)]}


def plans() -> None:
    """It times nothing."""
    exports = [export(model, precision) for model in MODELS for precision in PRECISIONS]
    store("gpu", {"hardware": describe_machine(), "exports": exports})


if __name__ == "__main__":
    shared.main([plans], tables)
