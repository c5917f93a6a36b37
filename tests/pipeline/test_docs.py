"""The tables of the docs are those of the stored results."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in ROOT.glob("measure/**/*.py")
    if re.search(r"(?m)^def tables", path.read_text())
]


@pytest.mark.parametrize("name", sorted(MODULES))
def test_a_table_is_the_measured_one(name):
    pages = importlib.import_module(name).tables()
    assert pages
    for page, tables in pages.items():
        for table in tables:
            assert table in (ROOT / page).read_text()
