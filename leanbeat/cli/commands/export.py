"""`leanbeat export`, and its report as text."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from leanbeat.bench.tables import size
from leanbeat.console import page, paragraphs
from leanbeat.deploy.tensorrt.kit import describe_state, plan_notes
from leanbeat.deploy.verify import describe
from leanbeat.ecg.beats import OWN
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.pipeline import cross_builds
from leanbeat.pipeline.jobs.export import run

__all__ = ["run", "show"]


def _kit_lines(report: dict[str, Any]) -> list[str]:
    lines = [f"The engine was {describe_state(report)}."]
    if report["reason"]:
        lines += [f"{report['reason']}."]
    if report["sparse_layers"]:
        lines += [f"{report['sparse_layers']} layers have 2:4 weights, for TensorRT to use."]
    if report.get("left_float"):
        lines += [f"Left in float32: {', '.join(report['left_float'])}."]
    return lines + plan_notes(report)


def _blocks(report: dict[str, Any]) -> list[str]:
    data = {task.database.name: f"from {task.database.title}" for task in TASKS.values()}
    data |= {"simulated": "SIMULATED", "noise": "random noise", OWN: "your own"}
    is_kit = report["to"] == "tensorrt"
    subject = "Its graph, in ONNX Runtime on the CPU," if is_kit else "It"
    text = (
        f"Wrote {report['out']}: {report['precision']}, {size(report['bytes'])} of weights.\n"
        f"{subject} {describe(report['verification'])}; they were {data[report['data']]}."
    )
    more = report["notes"] + (_kit_lines(report) if is_kit else [])
    more += cross_builds.target_lines(report["target"]) if "target" in report else []
    return [text, paragraphs(more)] if more else [text]


def show(report: dict[str, Any]) -> str:
    blocks = [block for own in report.get("kits", [report]) for block in _blocks(own)]
    if report["to"] == "tensorrt":
        script, them = Path(report["out"], "run.py"), "them all" if "kits" in report else "it"
        advice = (
            f"On the target machine, `python {script}` builds, verifies and times {them}, and "
            "--check says what to install there."
        )
        blocks.append(paragraphs([advice]))
    return page(blocks, report["warnings"])
