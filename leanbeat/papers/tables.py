"""Findings as the rows of a table, and that table for the terminal."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from tabulate import tabulate

from leanbeat.bench.tables import percent, size

Finding = Mapping[str, Any]

_TITLES = {
    "nonzero_parameters": "non-zero",
    "mflops": "MFLOPs",
    "onnxruntime_us": "ONNX Runtime, us",
    "native_us": "native, us",
    "speedup": "speed-up",
    "auroc": "AUROC",
    "averaged_accuracy": "class-averaged",
    "p_value": "rank-sum p",
}
_WORDS = {"f1": "F1", "sensitivity": "sens.", "precision": "prec.", "/": "paced"}
_FORMATS = {
    "parameters": "{:,}".format,
    "nonzero_parameters": "{:,}".format,
    "bytes": size,
    "mflops": "{:,.2f}".format,
    "onnxruntime_us": "{:,.0f}".format,
    "native_us": "{:,.0f}".format,
    "speedup": "{:.2f}x".format,
    "p_value": "{:.2g}".format,
}
FINDING_HEADERS = ("experiment", "figures", "the paper's", "measured", "protocol", "budget")


def _title(name: str) -> str:
    return _TITLES.get(name) or " ".join(_WORDS.get(word, word) for word in name.split("_"))


def _shown(name: str, value: float | None) -> str:
    return "-" if value is None else _FORMATS.get(name, percent)(value)


def _joined(figures: Mapping[str, float | None], parting: str, lacking: str) -> str:
    if all(value is None for value in figures.values()):
        return lacking
    return parting.join(_shown(name, value) for name, value in figures.items())


def beside(found: Finding, parting: str) -> list[str]:
    return [
        found["experiment"],
        parting.join(map(_title, found["paper"])),
        _joined(found["paper"], parting, "not given"),
        _joined(found["measured"], parting, "not measured"),
        found["protocol"],
        found["budget"],
    ]


def wide(findings: Sequence[Finding]) -> list[list[str]]:
    """With its headers as the first line."""
    names = list(findings[0]["measured"])
    lines = [
        [f["experiment"], f["budget"], *(_shown(name, f["measured"][name]) for name in names)]
        for f in findings
    ]
    return [["model", "budget", *map(_title, names)], *lines]


def text(findings: Sequence[Finding]) -> str:
    if not any(found["paper"] for found in findings):
        headers, *lines = wide(findings)
        return tabulate(lines, headers, disable_numparse=True, maxheadercolwidths=10)
    lines = [beside(found, "\n") for found in findings]
    widths = (24, None, None, None, 20, 14)
    return tabulate(lines, FINDING_HEADERS, disable_numparse=True, maxcolwidths=widths)
