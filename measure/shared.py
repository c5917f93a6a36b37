"""Running a part, storing what it measured, and writing tables into the docs."""

from __future__ import annotations

import contextlib
import json
import re
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "results"
WORK = ROOT / "runs" / "measure"  # the working folder of every part

Tables = Callable[[], dict[str, list[str]]]  # by page, from the stored results


def leanbeat(*words: object) -> dict[str, Any]:
    """A command's JSON document."""
    command = [sys.executable, "-m", "leanbeat", *map(str, words), "--json"]
    return json.loads(subprocess.check_output(command))


def with_avx2_alone(module: str, part: str) -> None:
    """Run a part in a process of its own, with all beyond AVX2 hidden from every engine."""
    command = [sys.executable, "-m", "measure.speed.avx2_only", module, part]
    subprocess.run(command, cwd=ROOT, check=True)


def stored(name: str) -> Any:
    return json.loads((RESULTS / f"{name}.json").read_text())


def store(name: str, report: Any) -> None:
    """As results/NAME.json, less the folders of this machine."""
    text = json.dumps(report, indent=1).replace(f"{ROOT}/", "")
    text = re.sub(r"(?<=[\" ])/[^\" ]*/(\w+db|cinc\d+|ptbxl)\b", r"\1", text)
    (RESULTS / f"{name}.json").write_text(text + "\n")


def table(titles: list[str], rows: Iterable[list[str]], text: int = 1) -> str:
    """The first `text` columns are set to the left, and the figures to the right."""
    lines = [titles, ["---"] * text + ["--:"] * (len(titles) - text), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_table(page: str, new: str) -> None:
    """In place of the page's table whose first two titles are the same."""
    start = re.escape("|".join(new.split("|")[:3]))
    text, found = re.subn(rf"(?m)^{start}\|.*(\n\|.*)*", lambda _: new, (ROOT / page).read_text())
    if found != 1:
        raise SystemExit(f"{page} has {found} tables that start as {new.splitlines()[0]}")
    (ROOT / page).write_text(text)


def main(parts: list[Callable[[], object]], tables: Tables = dict) -> None:
    """Run the parts that the command line names. The part `tables` measures nothing."""
    named = {part.__name__.replace("_", "-"): part for part in parts}
    if not sys.argv[1:] or not set(sys.argv[1:]) <= {*named, "tables"}:
        lines = (
            f"  {name:<14}{(part.__doc__ or '').splitlines()[0]}" for name, part in named.items()
        )
        raise SystemExit("\n".join(["Name some of these parts:", *lines]))
    WORK.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(WORK):
        for name in filter(named.__contains__, sys.argv[1:]):
            named[name]()
    for page, found in tables().items():
        for new in found:
            write_table(page, new)
