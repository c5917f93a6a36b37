"""Figures as text for people, and as CSV for spreadsheets."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from tabulate import tabulate

from leanbeat.bench.spreadsheet import csv_text
from leanbeat.deploy.tensorrt.target.machine import TITLES

Row = dict[str, Any]
Figure = tuple[str, str, Callable[[Any], str]]  # its key, its title, and how it is written

WIDTH = 100
OUTCOMES = ("TN", "FP", "FN", "TP")  # a label's row of the confusion, where several may hold
_COLUMNS = 5  # engines in one table; more go into another below it
_ENGINES = {
    "pytorch": "PyTorch",
    "onnxruntime": "ONNX Runtime",
    "openvino": "OpenVINO",
    "litert": "LiteRT",
    "tensorrt": "TensorRT",
}


def size(count: float) -> str:
    return f"{count / 1e6:,.2f} MB" if count >= 1e5 else f"{count / 1e3:,.1f} kB"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.2f}"


def microseconds(time_us: float) -> str:
    return f"{time_us:,.1f} us" if time_us < 9.95 else f"{time_us:,.0f} us"


FIGURES: tuple[Figure, ...] = (
    ("parameters", "parameters", "{:,}".format),
    ("nonzero_parameters", "non-zero", "{:,}".format),
    ("bytes", "weights", size),
    ("file_bytes", "on disk", size),
    ("mflops", "MFLOPs, nominal", "{:,.2f}".format),
    ("executed_mflops", "MFLOPs, executed", "{:,.2f}".format),
    ("latency_us", "latency, median", microseconds),
    ("latency_p99_us", "latency, p99", microseconds),
    ("layers_us", "layers, summed", microseconds),
    ("latency_no_copy_us", "no copies, median", microseconds),
    ("latency_no_copy_p99_us", "no copies, p99", microseconds),
    ("speedup", "speed-up", "{:.1f}x".format),
    ("beats_per_s", "beats/s, batch 256", "{:,.0f}".format),
    ("beats_per_s_no_copy", "beats/s, no copies", "{:,.0f}".format),
    ("peak_memory_bytes", "peak memory", size),
    ("accuracy", "accuracy %", percent),
    ("macro_f1", "macro-F1 %", percent),
    ("micro_f1", "micro-F1 %", percent),
    ("challenge_f1", "mean F1 of N, A, O %", percent),
    ("auroc", "AUROC", "{:.4f}".format),
    ("overlap", "overlap %", percent),
    ("mean_error", "mean error", "{:.4g}".format),
    ("rms_error", "RMS error", "{:.4g}".format),
    ("r2", "R squared", "{:.4f}".format),
    ("metric", "your metric", "{:.4g}".format),
    ("source_agreement", "agreement with source %", percent),
    ("simulated_agreement", "agreement %, SIMULATED", percent),
    ("same_label", "same label as fp32 %", percent),
)


SIGNED = ("r2", "metric")  # the figures that may be negative


def _flat(row: Row) -> Row:
    """The row, with each class's sensitivity, and each later output's score, as a figure."""
    per_class = row.get("per_class", {})
    later = enumerate(row.get("outputs", ())[1:], 2)
    row = row | {
        f"output_{number}_{own['headline']}": own[own["headline"]] for number, own in later
    }
    return row | {f"sensitivity_{name}": c["sensitivity"] for name, c in per_class.items()}


def grid(lines: Sequence[Sequence[Any]], headers: Sequence[str] = ()) -> str:
    """Names on the left, figures on the right."""
    align = ["left"] + ["right"] * (len(lines[0]) - 1)
    return tabulate(lines, headers, colalign=align, disable_numparse=True)


def engine_name(row: Row) -> str:
    return _ENGINES.get(row["engine"]) or row["engine"]


def figure_lines(rows: Sequence[Row], figures: Sequence[Figure] = FIGURES) -> list[list[str]]:
    """A title and a cell for each row, of every figure that any of them has."""
    return [
        [title, *("-" if row.get(key) is None else show(row[key]) for row in rows)]
        for key, title, show in figures
        if any(row.get(key) is not None for row in rows)
    ]


def _heading(row: Row) -> str:
    marks = dict.fromkeys(notice.split(":")[0] for notice in row["notices"])
    name = textwrap.wrap(row["model"].replace("/", "/ "), 16)
    if "run" in row:
        name[:0] = [*textwrap.wrap(f"[{row['run']}]", 16), *textwrap.wrap(row["machine"], 16)]
    return "\n".join([*name, engine_name(row), row["precision"], *marks]).replace("/ ", "/")


def _side_by_side(rows: Sequence[Row]) -> str:
    rows = [_flat(row) for row in rows]
    classes = dict.fromkeys(name for row in rows for name in row.get("per_class", ()))
    figures = [*FIGURES, *((f"sensitivity_{c}", f"sensitivity {c} %", percent) for c in classes)]
    for number in range(2, 1 + max(len(row.get("outputs", ())) for row in rows)):
        figures += [(f"output_{number}_{k}", f"output {number}: {t}", s) for k, t, s in FIGURES]
    if "run" in rows[0]:
        figures = [(k, f"{t} in its run" if k == "speedup" else t, s) for k, t, s in figures]
    return grid(figure_lines(rows, figures), ["", *map(_heading, rows)])


def _on_gpu(run: dict[str, Any]) -> bool:
    return run["method"].get("device") == "cuda"


def machine_name(run: dict[str, Any]) -> str:
    """Of the processor that did the work."""
    return run["hardware"]["gpu"]["name"] if _on_gpu(run) else run["hardware"]["cpu"]


def method_note(run: dict[str, Any]) -> str:
    hardware, threads = run["hardware"], run["method"]["threads"]
    if _on_gpu(run):
        versions = hardware.get("versions", {})
        used = "".join(f", {TITLES[key]} {versions[key]}" for key in TITLES if key in versions)
        return (
            f"Latency: batch 1, {machine_name(run)}{used}, by CUDA events, with the copies from "
            "and to pinned memory unless it says not."
        )
    kernels = f", {hardware['native_kernels']} kernels" if "native_kernels" in hardware else ""
    return f"Latency: batch 1, {threads} thread{'s' * (threads > 1)}, {hardware['cpu']}{kernels}."


def comparison(report: dict[str, Any]) -> str:
    """The table of a report from `bench.compare` or `bench.merge`, with its method below."""
    rows = report["results"]
    most = _COLUMNS - ("runs" in report)  # machines have long names
    tables = [_side_by_side(rows[i : i + most]) for i in range(0, len(rows), most)]
    if "runs" in report:
        notes = [f"[{run['name']}] {method_note(run)}" for run in report["runs"]]
        notes.append("Speed-up is against the first column of the same run.")
    else:
        notes = [f"{method_note(report)} Speed-up is against the first column."]
    notes[-1] += " A multiply-add is one FLOP."
    notes += report["notes"]
    return "\n\n".join([*tables, "\n".join(textwrap.fill(note, WIDTH) for note in notes)])


def score_headline(scores: Row) -> str:
    titles = {"accuracy": "accuracy", "macro_f1": "macro-F1", "micro_f1": "micro-F1"}
    return ", ".join(f"{titles[key]} {percent(scores[key])}%" for key in titles if key in scores)


def class_scores(scores: Row) -> str:
    keys = ("sensitivity", "precision", "f1")
    lines = [
        [name, f"{result['beats']:,}", *(percent(result[key]) for key in keys), *confusion]
        for (name, result), confusion in zip(
            scores["per_class"].items(), scores["confusion"], strict=True
        )
    ]
    called = [f"as {name}" for name in scores["classes"]]
    if "micro_f1" in scores:
        called = list(OUTCOMES)
    unit = "strips" if "micro_f1" in scores else "beats"
    return grid(lines, ["class", unit, "sensitivity %", "precision %", "F1 %", *called])


def _shared(run: dict[str, Any]) -> Row:
    gpu = {"gpu": machine_name(run)} if _on_gpu(run) else {}
    return {"threads": run["method"]["threads"], "cpu": run["hardware"]["cpu"], **gpu}


def to_csv(report: dict[str, Any]) -> str:
    runs = {run["name"]: run for run in report.get("runs", ())}
    shared = [_shared(runs.get(row.get("run"), report)) for row in report["results"]]
    rows = [_flat(row) | {"notices": "; ".join(row["notices"])} for row in report["results"]]
    rows = [{k: v for k, v in row.items() if not isinstance(v, list | dict)} for row in rows]
    keys = list(dict.fromkeys(key for row in [*rows, *shared] for key in row))
    lines = (map((row | own).get, keys) for row, own in zip(rows, shared, strict=True))
    return csv_text([keys, *lines])
