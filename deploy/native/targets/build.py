"""Cross-compiling a bundle, and reporting the flash and RAM that it needs."""

from __future__ import annotations

import json
import shutil
import tempfile
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypedDict

from leanbeat.base.errors import InputError
from leanbeat.base.files import atomic_path, check_writable
from leanbeat.base.progress import Progress, silent
from leanbeat.deploy.native import sources
from leanbeat.deploy.native.bundle import MANIFEST, WEIGHTS, Manifest, check_prefix, read_manifest
from leanbeat.deploy.native.chain import files as chain_files
from leanbeat.deploy.native.targets.footprint import section_bytes, stack_bound, symbol_bytes
from leanbeat.deploy.native.targets.machine import missing_emulator
from leanbeat.deploy.native.targets.table import (
    EXAMPLE,
    LIBRARY,
    PYTHON_LIBRARY,
    STREAM,
    WEIGHTS_HEADER,
    Target,
    find_target,
)
from leanbeat.deploy.native.targets.toolchain import DoesNotFit, Toolchain

_TEMPLATES = Path(__file__).parent / "templates"
_FILLED = {
    "harness.c": _TEMPLATES / "harness.c.in",
    "counter.c": _TEMPLATES / "counter.c.in",
    "chain_harness.c": chain_files.HARNESS,
    "weights.S": _TEMPLATES / "weights.S.in",  # far quicker to compile than weights.c
    WEIGHTS_HEADER: _TEMPLATES.parents[1] / "templates/weights.h.in",
}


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
    harness: bytes | None = field(default=None, repr=False)
    chain_harness: bytes | None = field(default=None, repr=False)  # likewise, if it has a chain
    counter: bytes | None = field(default=None, repr=False)  # likewise, for a board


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
    fields = {"prefix": prefix, "PREFIX": prefix.upper()}
    (folder / name).write_text(sources.filled(_FILLED[name], fields))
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


@dataclass(frozen=True)
class _Objects:
    """A bundle's C, and the programs that check it, compiled."""

    model: Path
    weights: Path
    harness: Path
    chain: Path | None = None
    chain_harness: Path | None = None

    @property
    def code(self) -> list[Path]:
        return [self.model, self.chain] if self.chain else [self.model]

    def chain_footprint(self) -> Footprint | None:
        if self.chain_harness is None:
            return None
        return _footprint(self.code, self.weights, self.chain_harness)


def _compile(tools: Toolchain, prefix: str, chain: bool) -> _Objects:
    def filled(name: str) -> Path:
        return tools.compile(_filled(name, prefix, tools.work))

    _filled(WEIGHTS_HEADER, prefix, tools.work)
    own = _Objects(tools.compile(Path("model.c")), filled("weights.S"), filled("harness.c"))
    if not chain or not (tools.sources / chain_files.SOURCE).is_file():
        return own
    front = tools.compile(Path(chain_files.SOURCE))
    return replace(own, chain=front, chain_harness=filled("chain_harness.c"))


def _link(tools: Toolchain, prefix: str, objects: _Objects, library: Path) -> dict[str, Path]:
    """The programs that run the library, by their names in `Build`; none if they do not fit."""
    target = tools.target
    mains = {"harness": objects.harness, "chain_harness": objects.chain_harness}
    if target.board:
        mains["counter"] = tools.compile(_filled("counter.c", prefix, tools.work))
    rest = [library] if target.board else [library, objects.weights]
    try:
        return {
            name: tools.link_with_port(name, main, *rest) for name, main in mains.items() if main
        }
    except DoesNotFit:
        return {}


def _examples(tools: Toolchain, library: Path, chain: bool, progress: Progress) -> list[Path]:
    task = "linking the example (the first time, this builds a C library)"
    progress(task, 0, 1)
    mains = {EXAMPLE: "main.c", STREAM: "stream.c"} if chain else {EXAMPLE: "main.c"}
    linked = [
        tools.link_with_libc(name, tools.compile(Path(source)), library)
        for name, source in mains.items()
    ]
    progress(task, 1, 1)
    return linked


def cross_compile(
    bundle: Path,
    target: Target | str,
    progress: Progress = silent,
    *,
    example: bool = True,
    chain: bool = True,
) -> Build:
    """Write the target's files into its own folder within `bundle`.

    The bundle's C is compiled, so it must be one that `write_bundle` has just written.
    Without `example`, a Linux target gets only its libraries, and no libc has to be built.
    Without `chain`, the library holds the network alone.
    """
    target = find_target(target) if isinstance(target, str) else target
    prefix, input_shape = _interface(bundle)
    manifest = read_manifest(bundle)
    check_writable(bundle / target.name, folder=True)
    with tempfile.TemporaryDirectory(prefix="leanbeat-") as scratch:
        work, task = Path(scratch).resolve(), f"compiling for {target.name}"
        tools = Toolchain(target, bundle, work)
        progress(task, 0, 2)
        objects = _compile(tools, prefix, chain)
        progress(task, 1, 2)
        # With an operating system, the weights are read from weights.bin.
        library = tools.archive(
            LIBRARY, *objects.code, *([objects.weights] if target.board else [])
        )
        programs = _link(tools, prefix, objects, library)
        progress(task, 2, 2)

        files = [library]
        if target.board:
            files.append(work / WEIGHTS_HEADER)
            if programs:
                files.append(Path(shutil.copy(programs["harness"], work / target.firmware)))
        elif example:
            files += _examples(tools, library, objects.chain is not None, progress)
        if objects.chain and not target.board:
            monitor = tools.compile(chain_files.PYTHON_LIBRARY.absolute())
            files.append(tools.link_shared(PYTHON_LIBRARY, monitor, objects.model))
        _publish(files, bundle / target.name, target)
        too_large = f"it is too large for the memory of QEMU's {target.board}"
        report = Report(
            target=target.name,
            files=[f"{target.name}/{file.name}" for file in files],
            **_footprint([objects.model], objects.weights, objects.harness),
            chain=objects.chain_footprint(),
            stack_method="an upper bound from the compiler's frame sizes",
            not_run=missing_emulator(target) if programs else too_large,
        )
        linked = {name: path.read_bytes() for name, path in programs.items()}
    return Build(target, report, manifest, input_shape, **linked)
