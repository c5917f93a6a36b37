"""Reading result files: what `bench --json`, a run or a kit's script wrote, as users save it."""

from __future__ import annotations

import codecs
import json
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from leanbeat.base.errors import InputError
from leanbeat.base.files import decode
from leanbeat.bench.tables import FIGURES, SIGNED, Row
from leanbeat.deploy.native.bundle import MANIFEST
from leanbeat.deploy.tensorrt.target.files import KIT, RECORD
from leanbeat.ecg.metrics.scores import quality
from leanbeat.train.recipes import MODELS

RunReport = dict[str, Any]  # `name`, `hardware`, `method`, `results`, `notes` and `warnings`

_MOST_BYTES = 2**26
_USUAL_NAMES = ("report", "results")  # of files that their folders tell apart
_DOCUMENT = re.compile(r"^[ \t\ufeff]*(\{|\[\s*\{)", re.MULTILINE)
_FIX = "write it again with `leanbeat bench MODEL --json > FILE`"


def _text(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", errors="replace")
    if content[:4].count(0) == 2 and (encoding := json.detect_encoding(content)) != "utf-16":
        return content.decode(encoding, errors="replace")  # UTF-16 with no byte-order mark
    return decode(content, "cp1252")


def as_result_file(name: str) -> Path | None:
    """The path, if this argument is a result file and not a model."""
    path = Path(os.path.expanduser(name))
    if name in MODELS or path.name in (MANIFEST, KIT, RECORD) or os.path.isdir(path):
        return None
    if path.suffix.lower() == ".json":
        return path
    if not os.path.isfile(path) or path.suffix.lower() in (".onnx", ".safetensors"):
        return None
    with path.open("rb") as stream:
        start = _text(stream.read(4096))
    is_text = not re.search(r"[\x00-\x08]", start)
    return path if is_text and _DOCUMENT.search(start) else None


def _number(text: str) -> float:
    """Some tools write every count with a point."""
    return int(value) if (value := float(text)).is_integer() else value


def _documents(text: str) -> Iterator[Any]:
    """`2>&1` leaves lines of progress around a document, and `>>` puts several in one file."""
    end = 0
    while found := _DOCUMENT.search(text, end):
        if re.search(r'^\s*"[^"\n]*"\s*:', text[end : found.start()], re.MULTILINE):
            raise ValueError("the start of a document is missing")
        document, end = json.JSONDecoder(parse_float=_number).raw_decode(text, found.start(1))
        yield from document if isinstance(document, list) else [document]
        text, end = text[:end] + "\n" + text[end:], end + 1  # the next may follow on this line


def _typed(value: Any, kind: Any, what: str) -> Any:
    if not isinstance(value, kind) or isinstance(value, bool):
        raise ValueError(f"{what} is {'missing' if value is None else f'{value!r:.40}'}")
    return value


def _figure(value: Any, what: str, least: float = 0) -> None:
    if value is not None and not least <= _typed(value, int | float, what) < 1e30:
        raise ValueError(f"{what} is {value!r:.40}")


def _texts(holder: dict[str, Any], key: str) -> list[str]:
    return [_typed(text, str, f"one of {key}") for text in _typed(holder.get(key, []), list, key)]


def _row(row: Any) -> Row:
    for key in ("model", "engine", "precision"):
        _typed(_typed(row, dict, "a result").get(key), str, f"a result's {key}")
    for key, _, _ in FIGURES:
        _figure(row.get(key), f"{key} of {row['model']}", -1e30 if key in SIGNED else 0)
    for scores in _typed(row.get("outputs", []), list, "outputs"):
        key = _typed(_typed(scores, dict, "an output").get("headline"), str, "an output's headline")
        _figure(scores[key], f"{key} of an output", -1e30)
    if _typed(row.get("latency_us"), int | float, f"latency_us of {row['model']}") < 1e-6:
        raise ValueError(f"latency_us of {row['model']} is zero")
    for name, scores in _typed(row.get("per_class", {}), dict, "per_class").items():
        _figure(_typed(scores, dict, f"class {name}")["sensitivity"], f"the sensitivity of {name}")
    own = {key: value for key, value in row.items() if key not in ("run", "machine")}
    return own | {"notices": _texts(row, "notices")}


def as_run(report: dict[str, Any], name: str) -> RunReport:
    hardware, method = (_typed(report.get(key), dict, key) for key in ("hardware", "method"))
    _typed(hardware.get("cpu"), str, "the CPU's name")
    _typed(hardware.get("versions", {}), dict, "versions")
    _typed(method.get("threads"), int, "threads")
    if "gpu" in hardware or method.get("device") == "cuda":
        _typed(_typed(hardware.get("gpu"), dict, "gpu").get("name"), str, "the GPU's name")
    rows = [_row(row) for row in _typed(report.get("results"), list, "results")]
    if not rows:
        raise ValueError("its list of results is empty")
    run = {"name": name, "hardware": hardware, "method": method, "results": rows}
    return run | {key: _texts(report, key) for key in ("notes", "warnings")}


def run_name(path: Path) -> str:
    """Of the run whose results are in this file."""
    folder = Path(os.path.abspath(path)).parent.name
    return folder if folder and path.stem in _USUAL_NAMES else path.stem


def budget_limits(report: RunReport) -> dict[str, float | None]:
    """Of a report of `shrink`: each limit, under the key of the figure that it bounds."""
    budget = report["budget"]
    return {
        "bytes": budget["max_bytes"],
        "latency_us": budget["max_latency_us"],
        "flash_bytes": budget.get("max_flash_bytes"),
        "instructions": budget.get("max_instructions"),
        "macro_f1": quality(report["source"]) - budget["max_f1_drop"],
    }


def _runs(document: Any, path: Path) -> list[RunReport]:
    if not isinstance(document, dict) or "results" not in document:
        raise InputError(
            f"{path} is JSON, but holds no benchmark results: give what `leanbeat bench --json` "
            "printed, a run's report.json, or a kit's results.json"
        )
    if "runs" not in document:
        return [as_run(document, run_name(path))]
    rows = [_typed(row, dict, "a result") for row in _typed(document["results"], list, "results")]
    runs = [_typed(run, dict, "a run") for run in _typed(document["runs"], list, "runs")]
    names = [_typed(run.get("name"), str, "a run's name") for run in runs]
    if not rows or len(set(names)) < len(names) or any(r.get("run") not in names for r in rows):
        raise ValueError("its results and its runs do not match")
    return [
        as_run(run | {"results": [row for row in rows if row["run"] == name]}, name)
        for run, name in zip(runs, names, strict=True)
    ]


def _reports(document: Any, path: Path) -> list[RunReport]:
    if not isinstance(document, dict) or "card" not in document:
        return _runs(document, path)
    if "results" in document:
        return [document | as_run(document, run_name(path))]
    said = {key: _texts(document, key) for key in ("notes", "warnings")}
    return [document | said | {"name": run_name(path)}]


def _read(path: Path, runs_in: Callable[[Any, Path], list[RunReport]]) -> list[RunReport]:
    if not path.exists():
        raise InputError(f"{path} does not exist: give a result file, or a model")
    with path.open("rb") as stream:
        content = stream.read(_MOST_BYTES + 1)
    try:
        if len(content) > _MOST_BYTES:
            raise ValueError("it is far too large")
        documents = list(_documents(_text(content)))
        if not documents:
            raise ValueError("it holds no JSON object" if content.strip() else "it is empty")
        runs = [run for document in documents for run in runs_in(document, path)]
        json.dumps(runs, allow_nan=False, ensure_ascii=False).encode()  # it can be written again
        return runs
    except InputError:
        raise
    except (ValueError, KeyError, RecursionError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is cut short or damaged ({reason}): {_FIX}") from error


def read_runs(path: Path) -> list[RunReport]:
    """One run, or several if the file is itself a merged one."""
    return _read(path, _runs)


def read_reports(path: Path) -> list[RunReport]:
    """As `read_runs`, but a run's own report keeps all its keys, and may have no `results`."""
    return _read(path, _reports)
