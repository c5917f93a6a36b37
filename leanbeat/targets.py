"""Building a bundle for another CPU, and checking that build against the host's engine."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bench.tables import size
from deploy.artefact import Artefact
from deploy.native.targets.build import Build, cross_compile
from deploy.native.targets.runner import TargetRunner, beats_to_check
from deploy.native.targets.table import TARGETS
from deploy.runner import run_all
from deploy.runners.native import NativeRunner
from deploy.verify import describe, parity
from ecg.errors import LeanbeatError
from leanbeat.console import progress


def built_files() -> list[Path]:
    """All that a build may leave in a bundle."""
    return [Path(name, file) for name, target in TARGETS.items() for file in target.files]


def _check(bundle: Artefact, build: Build, windows: np.ndarray, plain: bool) -> dict[str, Any]:
    """Plain C rounds alike on every CPU, so in int8 too it is held to float32's tolerance."""
    host = NativeRunner(bundle.file, 1, "portable" if plain else None)
    runner = TargetRunner(build, kernels=0 if plain else None)
    wanted = run_all(host, windows, "verifying", progress)
    found = run_all(runner, windows, f"running the {build.target.name} build", progress)
    several = bundle.card is not None and bundle.card.input.multi_label
    check = parity(wanted, found, "fp32" if plain else bundle.precision, several)
    if not check["passed"]:
        raise LeanbeatError(
            f"the {build.target.name} build only {describe(check)}, so nothing was written: "
            "leave out --target, and compile model.c with the target's own compiler"
        )
    return {"kernels": runner.kernels, "emulator": runner.emulator, **check}


def add_target(bundle: Artefact, name: str, windows: np.ndarray) -> dict[str, Any]:
    """Its flash and RAM, with a check of its plain kernels and of its best, if it can be run."""
    build, checks = cross_compile(bundle.file, name, progress), []
    if not build.report["not_run"]:
        some = windows[:: -(-len(windows) // beats_to_check(build))]
        kinds = (True, False)[: len(build.target.kernels)]
        checks = [_check(bundle, build, some, plain) for plain in kinds]
    return {**build.report, "checks": checks}


def target_lines(report: dict[str, Any]) -> list[str]:
    def parts(key: str) -> str:
        each = (f"{name.removesuffix('_bytes')} {size(n)}" for name, n in report[key].items())
        return f"{size(report[f'{key}_bytes'])} ({', '.join(each)})"

    lines = [f"Built for {report['target']}: {', '.join(report['files'])}."]
    lines += [f"Flash: {parts('flash')}.", f"RAM: at most {parts('ram')}."]
    lines += [
        f"{'Under ' + check['emulator'] if check['emulator'] else 'On this CPU'}, with the host's "
        f"engine as the source, its {check['kernels']} code {describe(check)}."
        for check in report["checks"]
    ]
    return lines + [f"The build was not run: {report['not_run']}."] * bool(report["not_run"])
