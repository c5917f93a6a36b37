"""Calling the function or class that `--model package.module:factory` names."""

from __future__ import annotations

import importlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from leanbeat.base.errors import InputError
from leanbeat.settings.shared import Description, FitSettings

if TYPE_CHECKING:
    from torch import nn


def is_reference(model: str) -> bool:
    return bool(re.fullmatch(r"([\w.]+|.+\.py):[\w.]+", model)) and not os.path.exists(model)


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _imported(name: str, folder: Path) -> ModuleType:
    """From `folder`, if it is there, though another file of that name was imported before."""
    wanted, earlier = folder / f"{name}.py", sys.modules.get(name)
    known = getattr(earlier, "__file__", None)
    importlib.invalidate_caches()
    if (
        earlier is None
        or not wanted.is_file()
        or (known and Path(known).resolve() == wanted.resolve())
    ):
        return importlib.import_module(name)
    del sys.modules[name]
    try:
        return importlib.import_module(name)
    finally:
        sys.modules[name] = earlier


def _network(factory: Any, seed: int, reference: str) -> nn.Module:
    import torch

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = factory if isinstance(factory, torch.nn.Module) else factory()
    if not isinstance(network, torch.nn.Module):
        raise InputError(f"{reference} gives a {type(network).__name__}: return an nn.Module")
    return network


def build(reference: str, settings: Description) -> tuple[nn.Module, bool, Path | None]:
    """The network; whether it is trained, by --weights or by what the factory loads; its file."""
    import torch

    module, _, name = reference.rpartition(":")
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).expanduser().absolute().parent, Path(module).stem
    seed = settings.seed if isinstance(settings, FitSettings) else 0
    try:
        with _importing_from(folder):
            imported = _imported(module, folder)
            factory = reduce(getattr, name.split("."), imported)
            file = Path(imported.__file__) if imported.__file__ else None
            network = _network(factory, seed, reference)
            if settings.weights or settings.command == "train":
                return network, settings.weights is not None, file
            again = _network(factory, seed + 1, reference)
            return network, all(map(torch.equal, network.parameters(), again.parameters())), file
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # the user's code may raise anything
        raise InputError(
            f"cannot build {reference} ({type(error).__name__}: {error}): name a function or class "
            "that takes no arguments, in a module that is installed or in the working folder"
        ) from error
