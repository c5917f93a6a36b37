"""Progress and remarks, on standard error."""

from __future__ import annotations

import os
import sys
import textwrap
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


def printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def remark(text: str) -> None:
    if sys.stderr is not None:  # if it is closed, `print` would fall back on standard output
        with suppress(OSError):
            print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def starting_engine() -> Iterator[None]:
    """Names this step, which is usually quick, if this time it is not."""
    timer = threading.Timer(1.5, remark, ["starting the engine (the first time, this compiles it)"])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def paragraphs(notes: list[str]) -> str:
    return "\n".join(textwrap.fill(note, 100) for note in notes)


def page(parts: list[str], warnings: list[str]) -> str:
    """A command's text, with any warnings below it in a frame that cannot be missed."""
    lines = [f"!! {line}" for warning in warnings for line in textwrap.wrap(warning, 96)]
    frame = ["\n".join(["!" * 100, *lines, "!" * 100])] if lines else []
    return "\n\n".join([*parts, *frame])


class Bars(threading.local):
    """A `Progress` that draws one bar for each thread; in a log file, a line every ten seconds."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._logged = ("", 0.0)  # the last line's task and time

    def __call__(self, task: str, done: int, total: int) -> None:
        if os.environ.get("RANK", "0") != "0":  # torchrun's first process speaks for all
            return
        if sys.stderr is not None and sys.stderr.isatty():
            self._draw(task, done, total)
        elif task != self._logged[0] or time.monotonic() - self._logged[1] >= 10:
            remark(f"{task}: {done}/{total}" if total > 1 else task)
            self._logged = task, time.monotonic()

    def _draw(self, task: str, done: int, total: int) -> None:
        from tqdm import tqdm

        if self._bar is None or self._bar.total != total or done < self._bar.n:
            self.close()
            layout = "{l_bar}{bar:20}| {n}/{total} [{elapsed}<{remaining}]"
            self._bar = tqdm(desc=task, total=total, initial=done, leave=False, bar_format=layout)
        self._bar.set_description(printable(task), refresh=False)
        self._bar.update(done - self._bar.n)
        if done >= total:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


progress = Bars()
