"""`leanbeat models`: the names that stand for a model."""

from __future__ import annotations

from typing import Any

from tabulate import tabulate

from leanbeat.settings.engines import ModelsSettings
from leanbeat.train.recipes import MODELS, shipped_weights


def run(settings: ModelsSettings) -> list[dict[str, Any]]:
    return [
        {"name": name, "trained": shipped_weights(name) is not None, "summary": entry.summary}
        for name, entry in MODELS.items()
    ]


def show(models: list[dict[str, Any]]) -> str:
    lines = [(m["name"], "trained" if m["trained"] else "untrained", m["summary"]) for m in models]
    return tabulate(lines, tablefmt="plain")
