"""Instructions, flash and RAM on microcontrollers: `python -m measure.microcontrollers ONNX...`

The counts do not depend on this computer. With no files, only the tables are written again.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.targets.costs import measure_costs
from leanbeat.deploy.native.targets.no_fpu import CORTEX_M0_PLUS
from leanbeat.deploy.native.targets.table import MICROCONTROLLERS, TARGETS
from measure.shared import store, stored, table, write_table

NAME, PAGE = "microcontrollers", "docs/results-microcontrollers.md"


class Baseline(NamedTuple):
    instructions: tuple[int, int]  # on the M4 and the M55
    flash_kb: int  # on the M4
    ram_kb: float | None
    partial: bool = False  # whether the counts leave some layers out


# Stated, and not measured here: the page gives their method.
CMSIS_NN = {
    "beatnet": Baseline((95_737, 28_750), 27, 2.2),
    "convnet": Baseline((917_848, 155_137), 67, 4.5),
    "convnet-90": Baseline((917_848, 155_137), 67, 4.5),
    "hprnet-90": Baseline((36_287_030, 4_732_812), 2120, None, partial=True),
}


def _measure(path: Path) -> dict[str, Any]:
    graph = Graph(path)
    beat = np.random.default_rng(0).standard_normal(graph.input_shape, np.float32)
    targets = [*(TARGETS[name] for name in MICROCONTROLLERS), CORTEX_M0_PLUS]
    found = {target.name: measure_costs(graph, target, beat) for target in targets}
    if reason := next((own["not_run"] for own in found.values() if own["not_run"]), None):
        raise SystemExit(f"{path} cannot be measured: {reason}")
    return found


def _instructions(name: str, own: dict[str, Any]) -> list[str]:
    cells, baseline = [f"`{name}`"], CMSIS_NN.get(name)
    for index, target in enumerate(MICROCONTROLLERS):
        theirs = f"{baseline.instructions[index]:,}" if baseline else "-"
        if baseline and baseline.partial:
            theirs = f"over {theirs}"
        cells += [f"{own[target]['instructions']:,}", theirs]
    return [*cells, f"{own[CORTEX_M0_PLUS.name]['instructions']:,}"]


def _memory(name: str, own: dict[str, Any]) -> list[str]:
    m4, m55, baseline = own["cortex-m4"], own["cortex-m55"], CMSIS_NN.get(name)
    flash = m4["flash_bytes"], m4["code_bytes"], m55["flash_bytes"]
    return [
        f"`{name}`",
        *(f"{size / 1e3:.1f}" for size in flash),
        f"{baseline.flash_kb:,}" if baseline else "-",
        *(f"{each['ram_bytes'] / 1e3:.2f}" for each in (m4, m55)),
        f"{baseline.ram_kb}" if baseline and baseline.ram_kb else "-",
    ]


def tables() -> dict[str, list[str]]:
    models = stored(NAME).items()
    counts = ["instructions", "M4", "M4, CMSIS-NN", "M55", "M55, CMSIS-NN", "M0+"]
    sizes = ["kB", "M4 flash", "of which code", "M55 flash", "M4 flash, CMSIS-NN"]
    sizes += ["M4 RAM", "M55 RAM", "M4 RAM, CMSIS-NN"]
    return {
        PAGE: [
            table(counts, (_instructions(*model) for model in models)),
            table(sizes, (_memory(*model) for model in models)),
        ]
    }


if __name__ == "__main__":
    if paths := [Path(word) for word in sys.argv[1:]]:
        store(NAME, {path.name.partition(".")[0]: _measure(path) for path in paths})
    for new in tables()[PAGE]:
        write_table(PAGE, new)
