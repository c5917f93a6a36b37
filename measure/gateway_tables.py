"""The tables of docs/results-gateway.md, from the stored results."""

from __future__ import annotations

from typing import Any

from leanbeat.bench.tables import percent
from measure import splices
from measure.shared import stored, table


def _rates(own: dict[str, Any]) -> str:
    return f"{percent(own['sensitivity'])} / {percent(own['positive_predictivity'])}"


def _accuracy() -> str:
    crossed = stored("gateway/folds")["gross"]
    sets = {f"{name}, cross-validated": own for name, own in crossed.items()}
    rows = [
        [name, percent(own["accuracy"])]
        + [_rates(rates) for rates in (own["qrs"], own["V"], own["S"], own["bxb"]["S"])]
        for name, own in (stored("gateway/scores")["gross"] | sets).items()
    ]
    return table(["records", "accuracy", "QRS", "V", "S", "S, as `bxb` counts"], rows)


def _trials() -> str:
    crossed, ds2 = (splices.summary(stored(f"gateway/{n}")["splices"]) for n in ("folds", "scores"))
    rows = [
        [trial, first, second] for (trial, first), (_, second) in zip(ds2, crossed, strict=True)
    ]
    return table(["trial", "DS2", "DS1 and svdb, cross-validated"], rows)


def _strips() -> str:
    own = stored("gateway/strips")
    shares = (percent(own["with_v"] / own["strips"]), percent(own["unreadable"]))
    return table(
        ["normal strips", "with a V", "time unreadable"], [[f"{own['strips']:,}", *shares]]
    )


def _confidence() -> str:
    rows = [
        [f"{own['from']:g} to {own['to']:g}", f"{own['beats']:,}"]
        + [percent(own[key]) for key in ("confidence", "right")]
        for own in stored("gateway/folds")["reliability"]["bands"]
    ]
    return table(["confidence", "beats", "mean confidence", "labelled rightly"], rows)


def _detectors() -> str:
    detectors = stored("gateway/detectors")
    sets = list(detectors["leanbeat"])
    rows = [[name, *(_rates(own[key]) for key in sets)] for name, own in detectors.items()]
    return table(["detector", *sets], rows)


def _invariance() -> str:
    rows = [
        [name, percent(own["kept"]), f"{percent(own['worst'])} ({own['worst_record']})"]
        for name, own in stored("gateway/invariance").items()
    ]
    return table(["change", "labels kept", "in the worst record"], rows)


def _others() -> str:
    rows = []
    for name in ("hprnet", "pdc-bilstm", "spp-net"):
        report = stored(f"gateway/{name}")
        own = report["per_class"]
        rates = [own.get(c, {}).get(rate) for c in "VS" for rate in ("sensitivity", "precision")]
        rows.append([f"`{name}`", *map(percent, (report["accuracy"], report["macro_f1"], *rates))])
    return table(["model", "accuracy", "macro-F1", "V Se", "V +P", "S Se", "S +P"], rows)


def tables() -> dict[str, list[str]]:
    made = (_accuracy, _trials, _strips, _confidence, _detectors, _invariance, _others)
    return {"docs/results-gateway.md": [make() for make in made]}
