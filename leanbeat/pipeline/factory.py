"""Calling the function or class that `--model package.module:factory` names."""

from __future__ import annotations

import importlib
import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

from leanbeat.base.errors import InputError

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


def _network(factory: Any, seed: int, reference: str) -> nn.Module:
    import torch

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = factory if isinstance(factory, torch.nn.Module) else factory()
    if not isinstance(network, torch.nn.Module):
        raise InputError(f"{reference} gives a {type(network).__name__}: return an nn.Module")
    return network


def build(reference: str, args: Namespace) -> tuple[nn.Module, bool]:
    """The network, and whether it is trained: by --weights, or by what the factory loads."""
    import torch

    module, _, name = reference.rpartition(":")
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).expanduser().absolute().parent, Path(module).stem
    seed = getattr(args, "seed", 0)
    try:
        with _importing_from(folder):
            factory = reduce(getattr, name.split("."), importlib.import_module(module))
            network = _network(factory, seed, reference)
            if args.weights or args.command == "train":
                return network, args.weights is not None
            again = _network(factory, seed + 1, reference)
            return network, all(map(torch.equal, network.parameters(), again.parameters()))
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # the user's code may raise anything
        raise InputError(
            f"cannot build {reference} ({type(error).__name__}: {error}): name a function or class "
            "that takes no arguments, in a module that is installed or in the working folder"
        ) from error
