"""The tables of the docs are those of the stored results."""

import json
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("name", "page"), [("methods", "methods"), ("models", "benchmarks"), ("gpu", "gpu")]
)
def test_a_table_is_the_measured_one(name, page):
    table = runpy.run_path(str(ROOT / f"results/{name}.py"))["table"]
    report = json.loads((ROOT / f"results/{name}.json").read_text())
    assert table(report) in (ROOT / f"docs/{page}.md").read_text()


def test_the_gateways_tables_are_the_measured_ones():
    for table in runpy.run_path(str(ROOT / "results/pages.py"))["tables"]():
        assert table in (ROOT / "docs/gateway.md").read_text()
