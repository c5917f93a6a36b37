"""Finding a TensorRT that suits the machine: release 8.5 or later, or TensorRT for RTX."""

from __future__ import annotations

import importlib
import re
from functools import lru_cache
from typing import Any

from . import machine
from .cuda import describe_gpu
from .errors import Absent
from .machine import CLASSIC, RTX, TITLES

OLDEST = (8, 5)  # the first whose tensors are bound by name


class Library:
    def __init__(self, name: str) -> None:
        self.name, title, here = name, TITLES[name], machine.this_machine()
        if misfit := here.library_misfit(name):
            raise Absent(misfit)
        try:
            self.api: Any = importlib.import_module(name)
            self.version = str(self.api.__version__)
        except (ImportError, OSError, AttributeError) as error:
            missing = isinstance(error, ModuleNotFoundError) and error.name == name
            state = "is not installed" if missing else f"cannot be imported ({error})"
            raise Absent(f"{title} {state}: {here.library_fix(name)}") from error
        self.title = f"{title} {self.version}"
        self._release = tuple(map(int, re.findall(r"\d+", self.version)[:2]))
        if not self.since(*OLDEST):
            raise Absent(f"{self.title} is older than 8.5: {here.library_fix(name)}")
        self._errors: list[str] = []
        self.build_log: list[str] = []  # what it has said of the layers and weights of a plan
        self.logger = _logger(self.api, self._errors, self.build_log)

    def since(self, *release: int) -> bool:
        """Whether it has the calls of that release of TensorRT."""
        return self.name == RTX or self._release >= release

    def errors(self) -> str:
        """What it has logged since this was last called."""
        text = "; ".join(dict.fromkeys(self._errors))
        self._errors.clear()
        return text or "it logged no reason"

    def capability(self, compute_capability: str) -> Any:
        """TensorRT for RTX's name for a kind of GPU, if it has kernels for that."""
        named = getattr(
            self.api.ComputeCapability, "SM" + compute_capability.replace(".", ""), None
        )
        if named is None:
            fix = machine.this_machine().library_fix(CLASSIC)
            raise Absent(
                f"{self.title} does not run on compute capability {compute_capability}, and "
                f"TensorRT does: {fix}"
            )
        return named


def _logger(api: Any, errors: list[str], build_log: list[str]) -> Any:
    class Logger(api.ILogger):
        def __init__(self) -> None:
            api.ILogger.__init__(self)

        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(api.ILogger.Severity.ERROR):
                errors.append(message.strip())
            elif message.startswith(("Layers:", "Total Weights Memory:")):
                build_log.append(message)

    return Logger()


library = lru_cache(None)(Library)  # TensorRT keeps the first logger that it is given


def any_gpu() -> tuple[dict[str, Any] | None, str]:
    """The GPU, or else why there is none."""
    try:
        return describe_gpu(), ""
    except Absent as reason:
        return None, str(reason)


def find_builder(gpu: dict[str, Any] | None, name: str | None = None) -> Library:
    """The named one; or TensorRT if it can build here, and else TensorRT for RTX.

    `gpu` is None where there is none, and empty where nothing is known of it.
    """
    if name == CLASSIC and gpu is None:
        describe_gpu()  # which says why not
    names = [RTX] if gpu is None else [CLASSIC, RTX]
    if name or machine.this_machine().jetson_linux:
        names = [name or CLASSIC]
    reasons = []
    for candidate in names:
        try:
            found = library(candidate)
            if candidate == RTX and gpu:
                found.capability(gpu["compute_capability"])
            return found
        except Absent as reason:
            reasons.append(str(reason))
    raise Absent("; or ".join(reasons))
