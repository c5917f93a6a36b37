"""Cross-compiling a bundle, and reporting the flash and RAM that it needs."""

from __future__ import annotations

import json
import shutil
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from string import Template
from typing import TypedDict

from leanbeat.base.errors import InputError
from leanbeat.base.files import atomic_path, check_writable
from leanbeat.base.progress import Progress, silent
from leanbeat.deploy.native import chain_files
from leanbeat.deploy.native.bundle import MANIFEST, WEIGHTS, Manifest, check_prefix, read_manifest
from leanbeat.deploy.native.targets.footprint import section_bytes, stack_bound, symbol_bytes
from leanbeat.deploy.native.targets.machine import missing_emulator
from leanbeat.deploy.native.targets.table import (
    EXAMPLE,
    LIBRARY,
    STREAM,
    WEIGHTS_HEADER,
    Target,
    find_target,
)
from leanbeat.deploy.native.targets.toolchain import DoesNotFit, Toolchain

_TEMPLATES = Path(__file__).parent / "templates"


class Flash(TypedDict):
    code_bytes: int
    constants_bytes: int  # with the first values of variables
    weights_bytes: int


class Ram(TypedDict):
    state_bytes: int
    static_bytes: int
    stack_bytes: int


class Footprint(TypedDict):
    flash_bytes: int
    flash: Flash
    ram_bytes: int
    ram: Ram


class Report(Footprint):  # of the network alone
    target: str
    files: list[str]  # within the bundle
    chain: Footprint | None  # of the front end and the network together
    stack_method: str
    not_run: str | None  # why this machine cannot run the build, if it cannot


@dataclass(frozen=True)
class Build:
    target: Target
    report: Report
    manifest: Manifest
    input_shape: tuple[int, ...]
    # The library, linked with templates/harness.c.in; None if it does not fit the board. It is
    # held here so that no program is ever read from a bundle to be run.
    harness: bytes | None = field(repr=False)
    chain_harness: bytes | None = field(default=None, repr=False)  # likewise, if it has a chain


def _interface(folder: Path) -> tuple[str, tuple[int, ...]]:
    """The bundle's prefix, and the shape of its input."""
    for name in (MANIFEST, WEIGHTS, "model.c", "model.h", "main.c"):
        if not (folder / name).is_file():
            raise InputError(f"{folder} is not a whole bundle (no {name}): export it again")
    try:
        data = json.loads((folder / MANIFEST).read_bytes())
        check_prefix(data["prefix"])
        return data["prefix"], tuple(int(side) for side in data["input_shape"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged ({error}): export it again") from error


def _filled(name: str, prefix: str, folder: Path) -> Path:
    template = Template((_TEMPLATES / f"{name}.in").read_text())
    (folder / name).write_text(template.substitute(prefix=prefix, PREFIX=prefix.upper()))
    return folder / name


def _footprint(code: list[Path], weights: Path, harness: Path) -> Footprint:
    sizes = sum(map(section_bytes, code), Counter[str]())
    flash = Flash(
        code_bytes=sizes["code"],
        constants_bytes=sizes["constants"] + sizes["initialised"],
        weights_bytes=section_bytes(weights)["constants"],
    )
    ram = Ram(
        state_bytes=symbol_bytes(harness, "lb_model_state"),
        static_bytes=sizes["initialised"] + sizes["zeroed"],
        stack_bytes=sum(map(stack_bound, code)),
    )
    return Footprint(
        flash_bytes=flash["code_bytes"] + flash["constants_bytes"] + flash["weights_bytes"],
        flash=flash,
        ram_bytes=ram["state_bytes"] + ram["static_bytes"] + ram["stack_bytes"],
        ram=ram,
    )


def _publish(files: list[Path], out: Path, target: Target) -> None:
    for name in set(target.files) - {file.name for file in files}:
        (out / name).unlink(missing_ok=True)  # of an earlier model
    for file in files:
        with atomic_path(out / file.name) as partial:
            shutil.copy(file, partial)


def cross_compile(
    bundle: Path, target_name: str, progress: Progress = silent, *, example: bool = True
) -> Build:
    """Write the target's files into its own folder within `bundle`.

    The bundle's C is compiled, so it must be one that `write_bundle` has just written.
    Without `example`, a Linux target gets only its library, and no libc has to be built.
    """
    target = find_target(target_name)
    prefix, input_shape = _interface(bundle)
    manifest = read_manifest(bundle)
    check_writable(bundle / target.name, folder=True)
    with tempfile.TemporaryDirectory(prefix="leanbeat-") as scratch:
        work, task = Path(scratch).resolve(), f"compiling for {target.name}"
        tools = Toolchain(target, bundle, work)
        progress(task, 0, 2)
        model = tools.compile(Path("model.c"))
        progress(task, 1, 2)
        header = _filled(WEIGHTS_HEADER, prefix, work)
        weights = tools.compile(_filled("weights.S", prefix, work))
        harness = tools.compile(_filled("harness.c", prefix, work))
        code, chain, chain_harness, chain_program = [model], None, None, None
        if (bundle / chain_files.SOURCE).is_file():
            code.append(tools.compile(Path(chain_files.SOURCE)))
            chain_harness = tools.compile(_filled("chain_harness.c", prefix, work))
            chain = _footprint(code, weights, chain_harness)
        # With an operating system, the weights are read from weights.bin.
        inside, beside = ([weights], []) if target.board else ([], [weights])
        library = tools.archive(LIBRARY, *code, *inside)
        linked_as = target.firmware if target.board else "harness"
        try:
            program = tools.link_with_port(linked_as, harness, library, *beside)
            if chain_harness:
                chain_program = tools.link_with_port("chain", chain_harness, library, *beside)
            not_run = missing_emulator(target)
        except DoesNotFit:
            program, not_run = None, f"it is too large for the memory of QEMU's {target.board}"
        progress(task, 2, 2)

        files = [library]
        if target.board:
            files += [header, program] if program else [header]
        elif example:
            task = "linking the example (the first time, this builds a C library)"
            progress(task, 0, 1)
            examples = {EXAMPLE: "main.c"} | ({STREAM: "stream.c"} if chain else {})
            for name, source in examples.items():
                files.append(tools.link_with_libc(name, tools.compile(Path(source)), library))
            progress(task, 1, 1)
        _publish(files, bundle / target.name, target)
        report = Report(
            target=target.name,
            files=[f"{target.name}/{file.name}" for file in files],
            **_footprint([model], weights, harness),
            chain=chain,
            stack_method="an upper bound from the compiler's frame sizes",
            not_run=not_run,
        )
        linked = [path.read_bytes() if path else None for path in (program, chain_program)]
    return Build(target, report, manifest, input_shape, *linked)
