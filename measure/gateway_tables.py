"""The tables of docs/gateway.md, from the stored results."""

from __future__ import annotations

from typing import Any

from leanbeat.bench.tables import percent
from measure import shared
from measure.shared import stored


def _scores(report: dict[str, Any]) -> list[str]:
    own = report["per_class"]
    rates = [own.get(c, {}).get(rate) for c in "VS" for rate in ("sensitivity", "precision")]
    return [percent(share) for share in (report["accuracy"], report["macro_f1"], *rates)]


def tables() -> dict[str, list[str]]:
    scores = ["accuracy", "macro-F1", "V Se", "V +P", "S Se", "S +P"]
    seeds, detectors = stored("gateway/scores")["seeds"], stored("gateway/detectors")
    beatnet = [
        [f"DS2, {where}", f"{seed['seed']}", *_scores(seed[key])]
        for key, where in (("reference", "reference positions"), ("end_to_end", "end to end"))
        for seed in seeds
    ]
    beatnet += [["DS1, cross-validated, float32", "0", *_scores(stored("gateway/folds"))]]
    beatnet += [["intra-patient, fold 0", "0", *_scores(stored("gateway/intra")["int8"])]]
    sets = list(detectors["leanbeat"])
    qrs = [
        [name]
        + [
            f"{percent(own[key]['sensitivity'])} / {percent(own[key]['positive_predictivity'])}"
            for key in sets
        ]
        for name, own in detectors.items()
    ]
    kept = [
        [name, percent(own["kept"]), f"{percent(own['worst'])} ({own['worst_record']})"]
        for name, own in stored("gateway/invariance").items()
    ]
    others = [
        [f"`{name}`", *_scores(stored(f"gateway/{name}"))]
        for name in ("hprnet", "pdc-bilstm", "spp-net")
    ]
    return {
        "docs/gateway.md": [
            shared.table(["protocol", "seed", *scores], beatnet),
            shared.table(["detector", *sets], qrs),
            shared.table(["change", "labels kept", "in the worst record"], kept),
            shared.table(["model", *scores], others),
        ]
    }
