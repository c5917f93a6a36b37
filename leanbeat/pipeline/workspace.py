"""An output folder whose files are made out of sight, and replaced only when all are ready."""

from __future__ import annotations

import json
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from leanbeat.base.errors import InputError
from leanbeat.base.files import check_writable, flush
from leanbeat.deploy.artefact import CHECKPOINT, Artefact
from leanbeat.deploy.native.bundle import MANIFEST, WEIGHTS
from leanbeat.deploy.tensorrt.target.files import KIT

REPORT = "report.json"
_HIDDEN = ".leanbeat"


@dataclass(frozen=True)
class Workspace:
    staging: Path  # what is written here appears in the output folder at the end
    scratch: Path  # thrown away
    state: Path  # outlives a kill or a failure, for resuming
    # Files of an earlier run, within the output folder, that go when the new ones appear.
    outdated: list[Path] = field(default_factory=list)

    def write_report(self, report: dict[str, Any]) -> None:
        (self.staging / REPORT).write_text(json.dumps(report, indent=1) + "\n")


def check_outputs(out: Path, *files: str) -> None:
    """That the folder, these files in it and its report can all be written."""
    check_writable(out, folder=True)
    for name in (*files, REPORT):
        check_writable(out / name, folder=False)


def check_not_source(target: Path, source: Artefact) -> None:
    if source.path and target.exists() and target.samefile(source.path):
        raise InputError(f"{target} is the model being read, and would be lost: use another --out")


def _check_own_folder(folder: Path, kind: str, *marks: str) -> None:
    check_writable(folder, folder=True)
    if folder.is_dir() and not all((folder / mark).exists() for mark in marks):
        names = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
        if names and not (folder / _HIDDEN).exists():
            raise InputError(
                f"{folder} holds other files ({names[0]}) and is not a {kind}: "
                "use a new or empty folder"
            )


def check_bundle_folder(folder: Path) -> None:
    """A bundle has a main.c and a Makefile, which must not replace someone's own."""
    _check_own_folder(folder, "bundle", MANIFEST, WEIGHTS)


def check_kit_folder(folder: Path) -> None:
    """Nor must a kit's run.py and model.onnx."""
    _check_own_folder(folder, "kit", KIT)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    main = threading.current_thread() is threading.main_thread()  # signals reach no other
    stops = (signal.SIGINT, signal.SIGTERM) if main else ()
    before = [signal.signal(stop, signal.SIG_IGN) for stop in stops]
    try:
        yield
    finally:
        for stop, handler in zip(stops, before, strict=True):
            signal.signal(stop, handler)


def _turn(path: Path) -> tuple[int, Path]:
    """The checkpoint comes first, and a file that vouches for others after them."""
    return {CHECKPOINT: 0, MANIFEST: 2, KIT: 2, REPORT: 3}.get(path.name, 1), path


def _publish(staging: Path, out: Path, outdated: list[Path]) -> None:
    """All the slow work comes first, so that only a burst of renames changes the folder.

    The old files go before the new ones come, so a kill within the burst never mixes two runs.
    """
    new = sorted((p.relative_to(staging) for p in staging.rglob("*") if p.is_file()), key=_turn)
    for path in new:
        flush(staging / path)
        check_writable(out / path, folder=False)
    folders = {path.parent for path in new} | {
        path.parent for path in outdated if (out / path.parent).is_dir()
    }
    # By these marks, the next run knows half of a bundle from a folder of the user's.
    marks = [out / folder / _HIDDEN for folder in sorted(folders - {Path()}, reverse=True)]
    with _uninterrupted():
        for mark in marks:
            mark.mkdir(parents=True, exist_ok=True)
        for path in sorted({*outdated, *new} - {*new[:1]}, key=_turn, reverse=True):
            (out / path).unlink(missing_ok=True)
        for path in new:
            os.replace(staging / path, out / path)
        for mark in marks:
            with suppress(OSError):
                mark.rmdir()
                mark.parent.rmdir()  # if none of its files is left


@contextmanager
def workspace(out: Path) -> Iterator[Workspace]:
    hidden, was_there = out / _HIDDEN, out.exists()
    hidden.mkdir(parents=True, exist_ok=True)
    lock = FileLock(hidden / "lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"another run is writing to {out}: wait, or use another --out") from None
    work = Workspace(hidden / "staging", hidden / "scratch", hidden / "state")
    try:
        for folder in (work.staging, work.scratch):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
        yield work
        _publish(work.staging, out, work.outdated)
        if work.state.exists():  # in one step, since a part of it could mislead the next run
            work.state.rename(work.staging / work.state.name)
    finally:
        for folder in (work.staging, work.scratch):
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()
        if not work.state.exists():
            shutil.rmtree(hidden, ignore_errors=True)
            if not was_there and not any(out.iterdir()):
                out.rmdir()
