"""What a graph costs on a microcontroller: flash, RAM and instructions."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from leanbeat.deploy.native.bundle import write_bundle
from leanbeat.deploy.native.targets.build import cross_compile
from leanbeat.deploy.native.targets.instructions import count_instructions
from leanbeat.deploy.native.targets.table import Target

if TYPE_CHECKING:
    from leanbeat.deploy.graph import Graph


class Costs(TypedDict):  # of the network alone, without the front end
    flash_bytes: int
    code_bytes: int  # a part of the flash
    ram_bytes: int
    instructions: int | None  # None if the build cannot be run here
    not_run: str | None  # and why


def measure_costs(graph: Graph, target: Target, beat: np.ndarray) -> Costs:
    """Of the library that `export --target` writes. `beat` has the graph's usual shape."""
    with tempfile.TemporaryDirectory(prefix="leanbeat-") as folder:
        write_bundle(graph, Path(folder), target.default_kernels)
        build = cross_compile(Path(folder), target, chain=False)
    report = build.report
    return Costs(
        flash_bytes=report["flash_bytes"],
        code_bytes=report["flash"]["code_bytes"],
        ram_bytes=report["ram_bytes"],
        instructions=None if report["not_run"] else count_instructions(build, beat),
        not_run=report["not_run"],
    )
