"""Keeping leanbeat's packages apart from a user's own train.py, bench.py or deploy/.

Python looks in the script's folder, or the working one, before the installed packages. Left to
itself, it would run the user's train.py when leanbeat asks for its own `train`.
"""

from __future__ import annotations

import os
import pickle
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

PACKAGES = ("ecg", "train", "compress", "deploy", "bench")
_ROOT = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
_parked: dict[str, ModuleType] = {}  # our modules, while their names belong to the user
_lock = threading.RLock()


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [_ROOT]) if name in PACKAGES else None


def _is_ours(package: str, file: str | None) -> bool:
    ours = os.path.join(_ROOT, package, "__init__.py")
    return file is not None and os.path.realpath(file) == os.path.realpath(ours)


def _take(modules: dict[str, ModuleType], packages: Sequence[str]) -> dict[str, ModuleType]:
    return {name: modules.pop(name) for name in list(modules) if name.split(".")[0] in packages}


def pin() -> None:
    """Prefer our packages from now on. leanbeat-commands.pth does so for `python -m train.fit`."""
    sys.meta_path.insert(0, _Finder())


@contextmanager
def own_packages() -> Iterator[None]:
    """Within the block the names are leanbeat's. After it, the user's files have them again."""
    with _lock:
        taken = [
            name
            for name in PACKAGES
            if name in sys.modules
            and not _is_ours(name, getattr(sys.modules[name], "__file__", None))
        ]
        theirs, finder = _take(sys.modules, taken), _Finder()
        sys.modules.update(_take(_parked, PACKAGES))
        sys.meta_path.insert(0, finder)
        try:
            yield
        finally:
            sys.meta_path.remove(finder)
            if not any(isinstance(other, _Finder) for other in sys.meta_path):
                specs = {name: PathFinder.find_spec(name) for name in PACKAGES}
                taken += [name for name, s in specs.items() if s and not _is_ours(name, s.origin)]
            _parked.update(_take(sys.modules, taken))
            sys.modules.update(theirs)


@contextmanager
def users_packages(folder: Path) -> Iterator[None]:
    """Within `own_packages`, a block that imports the user's code, first of all from `folder`."""
    with _lock:
        ours, finders = _take(sys.modules, PACKAGES), sys.meta_path[:]
        sys.meta_path[:] = [finder for finder in finders if not isinstance(finder, _Finder)]
        sys.path.insert(0, str(folder))
        try:
            yield
        finally:
            sys.path.remove(str(folder))
            sys.meta_path[:0] = [finder for finder in finders if isinstance(finder, _Finder)]
            _take(sys.modules, PACKAGES)
            sys.modules.update(ours)


def call_pickled(task: bytes) -> bytes:
    """A worker's side of `leanbeat.cluster`. The task can be read only with our names in place."""
    with own_packages():
        from ecg.errors import LeanbeatError

        try:
            return pickle.dumps(pickle.loads(task)())
        except LeanbeatError as error:
            return pickle.dumps(error)
