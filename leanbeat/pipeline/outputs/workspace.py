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
from leanbeat.base.files import flush
from leanbeat.deploy.artefact import CHECKPOINT
from leanbeat.deploy.native.bundle import MANIFEST
from leanbeat.deploy.tensorrt.target.files import KIT
from leanbeat.pipeline.outputs import authorship
from leanbeat.pipeline.outputs.authorship import HIDDEN, PUBLISHING, REPORT
from leanbeat.pipeline.outputs.guard import Guard


@dataclass(frozen=True)
class Workspace:
    staging: Path  # what is written here appears in the output folder at the end
    scratch: Path  # thrown away
    state: Path  # outlives a kill or a failure, for resuming
    # Files of an earlier run, within the output folder, that go when the new ones appear. A
    # bundle's folder stands for all that was written into it.
    outdated: list[Path] = field(default_factory=list)

    def write_report(self, report: dict[str, Any]) -> None:
        (self.staging / REPORT).write_text(json.dumps(report, indent=1) + "\n")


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


def _publish(staging: Path, out: Path, outdated: list[Path], guard: Guard) -> None:
    """All the slow work comes first, so that only a burst of renames changes the folder.

    The old files go before the new ones come, so a kill within the burst never mixes two runs.
    """
    for manifest in list(staging.rglob(MANIFEST)):
        authorship.list_in_manifest(manifest.parent)
    new = sorted((p.relative_to(staging) for p in staging.rglob("*") if p.is_file()), key=_turn)
    for path in new:
        flush(staging / path)
    guard.check_files(out, new)
    bundled = (p.relative_to(out) for name in outdated for p in authorship.bundle_files(out / name))
    old = guard.removable(out, [*outdated, *bundled])
    # By these marks, the next run knows half of a run from files of the user's.
    folders = {folder for path in (*new, *old) for folder in path.parents}
    marks = [out / folder / PUBLISHING for folder in sorted(folders, reverse=True)]
    with _uninterrupted():
        for mark in marks:
            mark.mkdir(parents=True, exist_ok=True)
        for path in sorted({*old, *new} - {*new[:1]}, key=_turn, reverse=True):
            (out / path).unlink(missing_ok=True)
        for path in new:
            os.replace(staging / path, out / path)
        for mark in marks:
            _remove_if_empty(mark, *mark.parents[:2])


def _remove_if_empty(*folders: Path) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


@contextmanager
def workspace(out: Path, guard: Guard) -> Iterator[Workspace]:
    hidden, new = out / HIDDEN, [folder for folder in (out, *out.parents) if not folder.exists()]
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
        _publish(work.staging, out, work.outdated, guard)
        if work.state.exists():  # in one step, since a part of it could mislead the next run
            work.state.rename(work.staging / work.state.name)
    finally:
        for folder in (work.staging, work.scratch):
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()
        (hidden / "lock").unlink(missing_ok=True)
        _remove_if_empty(hidden)
        _remove_if_empty(*new)
