"""`python -m compress.prune` and its five like, although no package `compress` is installed.

Installing such names would break every project that has a `train/` or a `deploy/` of its own.
So `leanbeat-commands.pth` calls `offer_command` instead, and only if Python's command line names
one of the six modules.
"""

from __future__ import annotations

import importlib.util
import pkgutil
import re
import sys
from importlib.machinery import ModuleSpec


class _CommandFinder:
    """Serves one module to `python -m`, once, unless the user has a module of that name."""

    def __init__(self, module: str) -> None:
        self.module, self.package = module, module.partition(".")[0]
        self.stood_in = False

    def _user_has_module(self) -> bool:
        """Found without importing anything: a user's train.py may start training."""
        specs = (f.find_spec(self.package, None) for f in sys.meta_path if f is not self)
        spec = next(filter(None, specs), None)
        folders = list(spec.submodule_search_locations or ()) if spec else []
        return self.module in (m.name for m in pkgutil.iter_modules(folders, f"{self.package}."))

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name == self.package and not self._user_has_module():
            self.stood_in = True
            return ModuleSpec(name, None, is_package=True)
        if name != self.module:
            return None
        sys.meta_path.remove(self)
        if self.stood_in:
            del sys.modules[self.package]  # `--model train:build` must find the user's train.py
        elif self._user_has_module():
            return None
        ours = importlib.util.find_spec(f"leanbeat.{name}")
        return ours and importlib.util.spec_from_file_location(name, ours.origin)


def offer_command(modules: list[str]) -> None:
    """`modules` are those of the six that the command line names."""
    if any(isinstance(finder, _CommandFinder) for finder in sys.meta_path):
        return  # in a virtual environment, Python reads each .pth file twice
    started = re.sub(r"^-\w*?m", "", sys.orig_argv[-len(sys.argv)])
    if sys.argv[0] == "-m" and started in modules:
        sys.meta_path.insert(0, _CommandFinder(started))
    else:  # a profiler or a debugger may run one. Here, every name of the user's comes first.
        sys.meta_path.append(_CommandFinder(modules[0]))
