"""`leanbeat export --precision all`: a TensorRT kit of each precision, under one script."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.deploy.tensorrt.pack import write_script
from leanbeat.deploy.tensorrt.target.files import KIT, PRECISIONS, RESULTS
from leanbeat.pipeline.outputs.guard import Guard
from leanbeat.pipeline.outputs.workspace import workspace
from leanbeat.settings.engines import ExportSettings


def run(
    settings: ExportSettings, export: Callable[[ExportSettings], dict[str, Any]]
) -> dict[str, Any]:
    """A precision that fails does not stop the others, but fails the whole in the end."""
    out, guard = settings.out, Guard.of(settings)
    if settings.to != "tensorrt":
        raise InputError("--precision all is for --to tensorrt: name one precision")
    if (out / KIT).exists():
        raise InputError(f"{out} is a kit of one precision: use another --out")
    guard.check_kit(out, "run.py")
    kits, errors = [], {}
    for precision in PRECISIONS:
        kept = settings.keep_float if precision == "int8" else ()
        own = replace(settings, precision=precision, out=out / precision, keep_float=kept)
        try:
            kits.append(export(own))
        except LeanbeatError as error:
            if not (
                out / PRECISIONS[0] / KIT
            ).exists():  # the fault is the model's, or the options'
                raise
            errors[precision] = error
        if precision == PRECISIONS[0]:
            with workspace(out, guard) as work:
                work.outdated.append(Path(RESULTS))
                write_script(work.staging)
    if errors:
        found = " ".join(f"In {precision}: {error}." for precision, error in errors.items())
        written = ", ".join(kit["precision"] for kit in kits) or "none"
        raise type(next(iter(errors.values())))(f"{found} Written in full to {out}: {written}")
    warnings = list(dict.fromkeys(warning for kit in kits for warning in kit["warnings"]))
    named = {"model": kits[0]["model"], "to": settings.to, "out": str(out), "precision": "all"}
    return named | {"kits": kits, "warnings": warnings}
