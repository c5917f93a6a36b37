"""The one rule for what a job may write over.

1. An input is never written to.
2. Inside an output folder, nothing that leanbeat did not write is replaced or deleted.
3. A file that is named as an output is replaced, unless it is a recording, annotations, data or
   a model that leanbeat did not write. That takes --force.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from leanbeat.base.errors import InputError
from leanbeat.base.files import check_writable
from leanbeat.deploy.artefact import Artefact
from leanbeat.pipeline.outputs import authorship
from leanbeat.pipeline.outputs.authorship import PUBLISHING, REPORT, says_it_is_ours
from leanbeat.settings.option import Settings


def _not_ours(out: Path, paths: Iterable[Path]) -> list[Path]:
    """Those of `paths`, all within `out`, that are there and that leanbeat did not write."""
    present = [path for path in paths if os.path.lexists(path)]
    folders = {folder for path in present for folder in path.parents if folder.is_relative_to(out)}
    vouched = {path for folder in folders for path in authorship.vouched_files(folder)}
    return [
        path
        for path in present
        if not (path in vouched or says_it_is_ours(path) or (path.parent / PUBLISHING).is_dir())
    ]


@dataclass(frozen=True)
class Guard:
    inputs: tuple[Path, ...] = ()  # files, and folders of data
    force: bool = False

    @staticmethod
    def of(settings: Settings, *read: Artefact | Path) -> Guard:
        """`read` are the models that the job opened, and any files beyond its settings'."""
        files = (path for own in read for path in ([own] if isinstance(own, Path) else own.files))
        return Guard((*settings.input_paths(), *files), getattr(settings, "force", False))

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(own.exists() and path.samefile(own) for own in self.inputs)

    def _check_not_input(self, path: Path) -> None:
        if self._is_input(path):
            raise InputError(f"{path} is being read, and would be lost: write somewhere else")

    def check_file(self, path: Path, *, known_as_ours: bool = False) -> None:
        """Of an output that the user named. Some that earlier releases wrote bear no mark, and
        only the caller can know those."""
        check_writable(path, folder=False)
        self._check_not_input(path)
        if not path.is_file() or known_as_ours or says_it_is_ours(path):
            return
        if not (loss := authorship.what_would_be_lost(path)):
            return
        if any(path.resolve().is_relative_to(folder.resolve()) for folder in self.inputs):
            raise InputError(f"{path} is among the data, and would be lost: write somewhere else")
        if not self.force:
            raise InputError(
                f"{path} {loss} that leanbeat did not write: choose another name, or give --force"
            )

    def check_files(self, out: Path, names: Iterable[str | Path]) -> None:
        """That these files can be written within the output folder."""
        check_writable(out, folder=True)
        paths = [out / name for name in names]
        for path in paths:
            check_writable(path, folder=False)
            self._check_not_input(path)
        for path in _not_ours(out, paths):
            raise InputError(
                f"{path} is not as leanbeat wrote it, and would be lost: move it, or use another "
                "--out"
            )

    def check_run(self, out: Path, *names: str) -> None:
        self.check_files(out, (*names, REPORT))

    def check_bundle(self, folder: Path) -> None:
        _check_kind(folder, "bundle", authorship.is_bundle(folder))
        self.check_files(folder, (p.relative_to(folder) for p in authorship.bundle_files(folder)))

    def check_kit(self, folder: Path, *names: str) -> None:
        _check_kind(folder, "kit", authorship.is_kit(folder))
        self.check_files(folder, names)

    def removable(self, out: Path, names: Iterable[Path]) -> list[Path]:
        """Those of these files within the output folder that may be deleted."""
        present = [name for name in names if (out / name).is_file()]
        others = _not_ours(out, (out / name for name in present))
        return [n for n in present if out / n not in others and not self._is_input(out / n)]


def _check_kind(folder: Path, kind: str, is_one: bool) -> None:
    """A bundle or a kit has many files with common names, and so needs a folder of its own."""
    check_writable(folder, folder=True)
    if folder.is_dir() and not is_one and not (folder / PUBLISHING).is_dir():
        names = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
        if names:
            raise InputError(
                f"{folder} holds other files ({names[0]}) and is not a {kind}: "
                "use a new or empty folder"
            )
