"""A report's few figures that matter most, and the facts of how they were measured."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from leanbeat.bench.pages.scores import change, is_share, main_figures
from leanbeat.bench.results import RunReport
from leanbeat.bench.tables import Row, engine_name, percent, size
from leanbeat.ecg.card import Card
from leanbeat.ecg.metrics.scores import FIGURES


class Headline(NamedTuple):
    name: str
    value: str
    change: str = ""
    was: str = ""


def latency(us: float) -> str:
    if us >= 1e4:
        return f"{us / 1e3:,.1f} ms"
    return f"{us:,.{int(us < 100)}f} \N{MICRO SIGN}s"


def _cost(name: str, show: Callable[[float], str], words: str, old: float, new: float) -> Headline:
    factor, word = max(old / new, new / old), words.split()[new > old]
    how = f"{factor:,.1f}\N{MULTIPLICATION SIGN} {word}" if factor >= 1.05 else "much the same"
    return Headline(name, show(new), how, f"was {show(old)}")


def _score(key: str, old: float | None, new: float) -> Headline:
    title, own = FIGURES[key][0], change(key, old, new)
    name = title[0].upper() + title[1:]
    if key == "source_agreement":
        return Headline(f"{name} with the source", own.after, "on windows without labels")
    if old is None:
        return Headline(name, own.after)
    return Headline(
        name, own.after, own.by + (" points" if is_share(key) else ""), f"was {own.before}"
    )


def headlines(run: RunReport) -> list[Headline]:
    """Of a compression, its last engine against its source; of a fit, its scores."""
    found: list[Headline] = []
    old: Row = {}
    new = run
    if "results" in run:
        old, new = run["results"][0], run["results"][-1]
        engine = f"{engine_name(new)} {new['precision']}"
        found += [
            _cost(f"Weights, {engine}", size, "smaller larger", old["bytes"], new["bytes"]),
            _cost("Latency", latency, "faster slower", old["latency_us"], new["latency_us"]),
        ]
    keys = main_figures(new)
    found += [_score(key, old.get(key), new[key]) for key in keys]
    if set(keys) <= {"source_agreement"}:
        found.append(Headline("Accuracy", "\N{EN DASH}", "not measured"))
    if "simulated_agreement" in new:
        share = f"{percent(new['simulated_agreement'])}%"
        found.append(Headline("Agreement with the source", share, "on SIMULATED beats"))
    return found


def _step(step: dict[str, Any]) -> str:
    if step["step"] == "fit":
        simulated = " on simulated signals" * (step["data"] == "simulated")
        epochs = step["recipe"]["epochs"]
        return f"fit {epochs:.3g} epoch{'s' * (epochs != 1)}{simulated}"
    if step["step"] == "prune" and "ratio" in step:
        return f"prune {100 * step['ratio']:.3g}% ({step.get('pattern', 'unstructured')})"
    return f"{step['step']} {step.get('teacher', '')}".strip()


def history(card: Card) -> str:
    own = (step for step in card.steps if step["step"] != "adopt")  # which changes no weight
    steps = " \N{RIGHTWARDS ARROW} ".join(map(_step, own))
    return f"{card.architecture}: {steps or ('as given' if card.trained else 'untrained')}"


def _listed(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in values.items())


def facts(run: RunReport, card: Card | None) -> dict[str, str]:
    found = {}
    if card:
        recipe, (rows, samples) = card.input, card.input.shape
        found["Model"] = ", ".join(filter(None, [card.architecture, _listed(card.settings)]))
        found["Input"] = f"{rows} \N{MULTIPLICATION SIGN} {samples} values"
        if recipe.cut != "given":
            leads = (", " if recipe.every_lead else " or ").join(recipe.leads)
            found["Input"] += f", from {leads} at {recipe.fs_hz:g} Hz, {recipe.scaling}"
        found["Protocol"] = str(card.split)
    hardware = run.get("hardware", {})
    parts = [hardware.get("cpu"), hardware.get("system")]
    if "cores" in hardware:
        parts.append(f"{hardware['cores']} core{'s' * (hardware['cores'] != 1)}")
    if "memory_bytes" in hardware:
        parts.append(f"{hardware['memory_bytes'] / 1e9:.1f} GB")
    parts += [*hardware.get("instructions", ()), hardware.get("gpu", {}).get("name")]
    found["Hardware"] = ", ".join(filter(None, parts)) or "not recorded"
    found["Versions"] = _listed(hardware.get("versions", {})) or "not recorded"
    return found
