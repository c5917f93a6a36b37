"""The tables of the docs are those of the stored results."""

import json
import runpy
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_table_of_methods_is_the_measured_one():
    table = runpy.run_path(str(ROOT / "results/methods.py"))["table"]
    report = json.loads((ROOT / "results/methods.json").read_text())
    assert table(report) in (ROOT / "docs/methods.md").read_text()
