import csv
import io

import pytest

from leanbeat.bench.spreadsheet import csv_text


def read(text):
    return list(csv.reader(io.StringIO(text, newline="")))


@pytest.mark.parametrize("ahead", ["", " ", "\t", "\r\n", "\ufeff"])
@pytest.mark.parametrize("sign", "=+-@\N{FULLWIDTH EQUALS SIGN}")
def test_a_formula_stays_text(ahead, sign):
    assert read(csv_text([[f"{ahead}{sign}A1"]])) == [[f"'{ahead}{sign}A1"]]


def test_numbers_and_names_are_as_they_were_and_no_name_starts_a_cell_of_its_own():
    names = ["V", "a,=1", 'b"\n=1', "c\r=1"]
    assert read(csv_text([[-1.5, None, *names]])) == [["-1.5", "", *names]]
