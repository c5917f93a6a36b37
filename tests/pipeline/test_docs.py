"""The tables of the docs are those of the stored results."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MODULES = [
    p.stem for p in ROOT.glob("measure/*.py") if re.search(r"(?m)^def tables", p.read_text())
]


@pytest.mark.parametrize("name", sorted(MODULES))
def test_a_table_is_the_measured_one(name):
    pages = importlib.import_module(f"measure.{name}").tables()
    assert pages
    for page, tables in pages.items():
        for table in tables:
            assert table in (ROOT / page).read_text()
