"""Progress and remarks, on standard error."""

from __future__ import annotations

import sys
import textwrap
from typing import Any


def printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def remark(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def banner(warnings: list[str]) -> str:
    """Warnings in a frame that cannot be missed; nothing if there are none."""
    lines = [line for warning in warnings for line in textwrap.wrap(warning, 96)]
    return "\n".join(["!" * 100, *(f"!! {line}" for line in lines), "!" * 100]) if lines else ""


class Bars:
    """A `Progress` that draws one bar at a time. In a log file it writes every ten seconds."""

    def __init__(self) -> None:
        self._bar: Any = None

    def __call__(self, task: str, done: int, total: int) -> None:
        from tqdm import tqdm

        if self._bar is None or self._bar.total != total or done < self._bar.n:
            self.close()
            live = sys.stderr.isatty()
            self._bar = tqdm(
                desc=task,
                total=total,
                initial=done,
                leave=False,
                mininterval=0.2 if live else 10,
                bar_format="{l_bar}{bar:20}| {n}/{total} [{elapsed}<{remaining}]"
                + "\n" * (not live),
            )
        self._bar.set_description(task, refresh=False)
        self._bar.update(done - self._bar.n)
        if done >= total:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


progress = Bars()
