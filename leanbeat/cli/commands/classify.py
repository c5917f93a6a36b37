"""`leanbeat classify`, and its report as text."""

from __future__ import annotations

from typing import Any

from tabulate import tabulate

from leanbeat.console import page
from leanbeat.gateway.summary import NOT_AN_ALARM, duration, episode_rows, summary_rows
from leanbeat.pipeline.jobs.classify import run

__all__ = ["run", "show"]

_TITLES = ("recording", "length", "beats", "rate", "S", "V", "AF", "unreadable", "episodes")


def _one(report: dict[str, Any]) -> str:
    signal, summary = f"{report['lead'] or 'unnamed'}, at {report['fs']:g} Hz", report["summary"]
    rows = [("lead", signal), *summary_rows(summary), ("model", report["model"])]
    tables = (episode_rows(summary), rows)
    return "\n\n".join(tabulate(own, tablefmt="plain", disable_numparse=True) for own in tables)


def _row(own: dict[str, Any]) -> list[str]:
    if "error" in own:
        return [own["recording"], *"-" * (len(_TITLES) - 2), "NOT READ"]
    summary = own["summary"]
    rate, counts = summary["heart_rate_bpm"], summary["counts"]
    kinds = (f"{kind} {n['count']:,}" for kind, n in summary["episodes"].items() if n["count"])
    return [
        own["recording"],
        duration(summary["duration_s"]),
        f"{summary['beats']:,}",
        f"{rate:.0f}" if rate else "-",
        *(f"{counts[label]:,}" for label in "SV"),
        f"{summary['af_burden']:.0%}",
        f"{summary['unreadable_s'] / summary['duration_s']:.1%}",
        ", ".join(kinds) or "-",
    ]


def show(report: dict[str, Any]) -> str:
    if "strips" in report:
        from leanbeat.pipeline import strips

        return strips.show(report)
    warnings = list(report["warnings"])
    if "recordings" in report:
        rows, sides = report["recordings"], ["left", *["right"] * (len(_TITLES) - 2), "left"]
        table = tabulate(list(map(_row, rows)), _TITLES, disable_numparse=True, colalign=sides)
        for own in rows:
            texts = (text for text in own.get("warnings", ()) if text not in report["warnings"])
            warnings += [f"{own['recording']}: {text}" for text in texts]
            warnings += [own["error"]] if "error" in own else []
    else:
        table = _one(report)
    wrote = [f"Wrote {', '.join(report['files'])}."] if report["files"] else []
    return page([table, NOT_AN_ALARM, *wrote], warnings)
