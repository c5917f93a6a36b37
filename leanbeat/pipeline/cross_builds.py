"""Building a bundle for another CPU, and checking that build against the host's engine."""

from __future__ import annotations

from typing import Any

import numpy as np

from leanbeat.base.errors import LeanbeatError
from leanbeat.console import progress
from leanbeat.deploy.artefact import Artefact
from leanbeat.deploy.native.chain.harness import COMPARED, run_chain
from leanbeat.deploy.native.targets.build import Build, cross_compile
from leanbeat.deploy.native.targets.instructions import METHOD, count_instructions
from leanbeat.deploy.native.targets.runner import TargetRunner, beats_to_check
from leanbeat.deploy.runner import run_all
from leanbeat.deploy.runners.native import NativeRunner
from leanbeat.deploy.verify import describe, parity
from leanbeat.ecg.front import BEAT
from leanbeat.ecg.windows.ragged import at_length
from leanbeat.gateway import chain
from leanbeat.pipeline.data.examples import example_record
from leanbeat.pipeline.data.source import Source

_LEAST_CHAIN_S = 5


def _check(bundle: Artefact, build: Build, windows: np.ndarray, plain: bool) -> dict[str, Any]:
    """Plain C rounds alike on every CPU, so in int8 too it is held to float32's tolerance."""
    host = NativeRunner(bundle.file, 1, "portable" if plain else None)
    runner = TargetRunner(build, kernels=0 if plain else None)
    wanted = run_all(host, windows, "verifying", progress)
    found = run_all(runner, windows, f"running the {build.target.name} build", progress)
    output = bundle.card.output if bundle.card else None
    check = parity(wanted, found, "fp32" if plain else bundle.precision, output)
    if not check["passed"]:
        raise LeanbeatError(
            f"the {build.target.name} build only {describe(check)}, so nothing was written: "
            "leave out --target, and compile model.c with the target's own compiler"
        )
    return {"kernels": runner.kernels, "emulator": runner.emulator, **check}


def _check_chain(bundle: Artefact, build: Build, data: Source) -> dict[str, Any]:
    record, origin = example_record(data, bundle.described())
    seconds = max(beats_to_check(build), _LEAST_CHAIN_S)
    signal = record.signal_mv[: round(seconds * record.fs_hz)]
    host, found = NativeRunner(bundle.file, 1, "portable"), run_chain(build, signal, record.fs_hz)
    wanted = chain.reported_whole(host, bundle.described(), record.fs_hz, signal)
    if found[COMPARED].tolist() != wanted[COMPARED].tolist():
        raise LeanbeatError(
            f"the chain of the {build.target.name} build does not give the host's beats, so "
            "nothing was written: leave out --target, and compile with the target's own compiler"
        )
    beats = int(np.count_nonzero(found["kind"] == BEAT))
    return {"beats": beats, "seconds": len(signal) / record.fs_hz, "data": origin}


def add_target(bundle: Artefact, name: str, windows: np.ndarray, data: Source) -> dict[str, Any]:
    """Its flash and RAM; and if it can be run, its instructions and checks of its kernels."""
    build, checks = cross_compile(bundle.file, name, progress), []
    if not build.report["not_run"]:
        some = windows[:: -(-len(windows) // beats_to_check(build))]
        kinds = (True, False)[: len(build.target.kernels)]
        checks = [_check(bundle, build, some, plain) for plain in kinds]
    report: dict[str, Any] = {**build.report, "checks": checks}
    if build.counter and checks:
        usual = at_length(windows, build.input_shape[1])[0]
        report |= {"instructions": count_instructions(build, usual), "instructions_method": METHOD}
    if build.chain_harness and checks:
        report["chain"] |= {"check": _check_chain(bundle, build, data)}
    return report


def kilobytes(count: float | None) -> str:
    return "-" if count is None else f"{count / 1e3:,.1f} kB"


def target_lines(report: dict[str, Any]) -> list[str]:
    def parts(key: str, own: dict[str, Any] = report) -> str:
        each = (f"{name.removesuffix('_bytes')} {kilobytes(n)}" for name, n in own[key].items())
        return f"{kilobytes(own[f'{key}_bytes'])} ({', '.join(each)})"

    lines = [f"Built for {report['target']}: {', '.join(report['files'])}."]
    lines += [f"Flash: {parts('flash')}.", f"RAM: at most {parts('ram')}."]
    if "instructions" in report:
        lines += [f"Work: {report['instructions']:,} {report['instructions_method']}."]
    lines += [
        f"{'Under ' + check['emulator'] if check['emulator'] else 'On this CPU'}, with the host's "
        f"engine as the source, its {check['kernels']} code {describe(check)}."
        for check in report["checks"]
    ]
    if whole := report["chain"]:
        lines += [f"With the front end, flash: {parts('flash', whole)}."]
        lines += [f"With the front end, RAM: at most {parts('ram', whole)}."]
    if whole and (check := whole.get("check")):
        signal = f"{check['seconds']:.0f} s of {'SIMULATED ' * (check['data'] == 'simulated')}ECG"
        lines += [f"From {signal}, that chain gives the host's {check['beats']} beats and labels."]
    return lines + [f"The build was not run: {report['not_run']}."] * bool(report["not_run"])
