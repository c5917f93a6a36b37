"""Making a TensorRT kit, and its plan where this machine can build one."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import onnx

from leanbeat.base.files import cache_folder, write_atomically
from leanbeat.console import progress
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.tensorrt.kit import own_errors, plan_state, read_kit
from leanbeat.deploy.tensorrt.pack import write_kit
from leanbeat.deploy.tensorrt.symmetric import make_symmetric
from leanbeat.deploy.tensorrt.target.errors import Absent
from leanbeat.deploy.tensorrt.target.library import any_gpu
from leanbeat.deploy.tensorrt.target.plan import make_plan


def for_tensorrt(graph: Artefact, path: Path) -> Artefact:
    """The ONNX file in a form that TensorRT takes."""
    if graph.precision != "int8":
        return graph
    model = onnx.load(graph.file)
    make_symmetric(model)
    write_atomically(path, model.SerializeToString())
    return Artefact(path.name, "onnx", path)


def to_kit(
    graph: Artefact,
    folder: Path,
    model: str,
    reference: tuple[np.ndarray, np.ndarray],
    batch: int | None = None,
) -> Artefact:
    """Without a plan."""
    write_kit(graph.file, folder, model, reference, batch)
    return Artefact(folder.name, "tensorrt", folder)


def add_plan(kit: Artefact) -> dict[str, Any]:
    """The kit's state afterwards, with the `reason` why it was not built or not run."""
    opened, reasons = read_kit(kit.file), [any_gpu()[1]]
    progress("building the plan", 0, 1)
    with own_errors():
        try:
            make_plan(opened, cache_folder() / "tensorrt")
        except Absent as reason:
            reasons.insert(0, str(reason))
    progress("building the plan", 1, 1)
    return plan_state(opened) | {"reason": ". ".join(filter(None, reasons)) or None}
