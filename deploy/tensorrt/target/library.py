"""Finding TensorRT. Its releases 10 and 11 and TensorRT for RTX answer the same calls."""

from __future__ import annotations

import importlib
from functools import cache
from typing import Any

from .cuda import describe_gpu
from .errors import Absent

CLASSIC, RTX = "tensorrt", "tensorrt_rtx"
TITLES = {CLASSIC: "TensorRT", RTX: "TensorRT for RTX"}


class Library:
    def __init__(self, name: str) -> None:
        self.name, title = name, TITLES[name]
        try:
            self.api: Any = importlib.import_module(name)
            self.version = str(self.api.__version__)
        except (ImportError, OSError, AttributeError) as error:
            missing = isinstance(error, ModuleNotFoundError) and error.name == name
            state = "is not installed" if missing else f"cannot be imported ({error})"
            raise Absent(f"{title} {state}: run `pip install {name.replace('_', '-')}`") from error
        if name == CLASSIC and int(self.version.split(".")[0]) < 10:
            raise Absent(f"TensorRT {self.version} is too old: install 10 or later")
        self.title = f"{title} {self.version}"
        self._errors: list[str] = []
        self.logger = _logger(self.api, self._errors)

    def errors(self) -> str:
        """What it has logged since this was last called."""
        text = "; ".join(dict.fromkeys(self._errors))
        self._errors.clear()
        return text or "it logged no reason"


def _logger(api: Any, errors: list[str]) -> Any:
    class Logger(api.ILogger):
        def __init__(self) -> None:
            api.ILogger.__init__(self)

        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(api.ILogger.Severity.ERROR):
                errors.append(message.strip())

    return Logger()


library = cache(Library)  # TensorRT keeps the first logger that it is given


def any_gpu() -> tuple[dict[str, Any] | None, str]:
    """The GPU, or else why there is none."""
    try:
        return describe_gpu(), ""
    except Absent as reason:
        return None, str(reason)


def find_builder(gpu: dict[str, Any] | None, name: str | None = None) -> Library:
    """The named one; or TensorRT if it can build here, and else TensorRT for RTX."""
    if name == CLASSIC and gpu is None:
        describe_gpu()  # which says why not
    reasons = []
    for candidate in [name] if name else [CLASSIC, RTX] if gpu else [RTX]:
        try:
            return library(candidate)
        except Absent as reason:
            reasons.append(str(reason))
    raise Absent("; or ".join(reasons))
