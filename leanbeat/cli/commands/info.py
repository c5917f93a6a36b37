"""`leanbeat info`: what a model is, and its size."""

from __future__ import annotations

from typing import Any

from leanbeat.bench.size import measure_size
from leanbeat.bench.tables import FIGURES
from leanbeat.console import page, progress
from leanbeat.deploy.tensorrt.kit import check_files, describe_state, plan_state, read_kit
from leanbeat.ecg.splits import Split
from leanbeat.pipeline.data.source import Source
from leanbeat.pipeline.opening import open_model
from leanbeat.settings.engines import InfoSettings


def run(settings: InfoSettings) -> dict[str, Any]:
    model = open_model(settings, Source(settings.data, may_simulate=False), settings.model)
    if model.kind in ("checkpoint", "native"):
        progress("loading the model", 0, 1)
    if model.kind == "native":
        model.runner()  # which checks the weights
    card, state = model.card, {}
    if model.kind == "tensorrt":
        kit = read_kit(model.file)
        check_files(kit)
        state = plan_state(kit) | {"sparse_layers": kit.sparse_layers}
    return {
        "model": model.name,
        "kind": model.kind,
        **measure_size(model),
        **state,
        "card": card.to_dict() if card else None,
        "warnings": card.notices if card else [],
    }


def _pairs(settings: dict[str, Any]) -> str:
    plain = {key: value for key, value in settings.items() if not isinstance(value, dict | list)}
    return ", ".join(f"{key} {value}" for key, value in plain.items() if key != "step")


def show(report: dict[str, Any]) -> str:
    lines = [("model", f"{report['model']} ({report['kind']}, {report['precision']})")]
    lines += [(name, put(report[key])) for key, name, put in FIGURES if report.get(key) is not None]
    if report["kind"] == "tensorrt":
        lines += [("2:4 layers", report["sparse_layers"]), ("engine", describe_state(report))]
    if card := report["card"]:
        window = card["input"]
        leads = (" and " if window["every_lead"] else " or ").join(window["leads"])
        cut = f"lead {leads}, {_pairs(window | {'leads': []})}"
        if window["cut"] == "given":
            cut = f"({len(window['leads'])}, {window['samples']}), cut and scaled by its user"
        lines += [
            ("architecture", f"{card['architecture']}: {_pairs(card['settings'])}"),
            ("classes", ", ".join(card["classes"])),
            ("input", cut),
            ("split", str(Split(**card["split"]))),
            *((f"step: {step.get('step')}", _pairs(step)) for step in card["steps"]),
        ]
    text = "\n".join(f"{name:<18}{value}" for name, value in lines)
    return page([text, "MFLOPs are per beat; a multiply-add is one FLOP."], report["warnings"])
