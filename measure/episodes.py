"""Trains the AF and VF networks, and makes the figures of docs/results-gateway.md.

Everything is chosen from `networks`. Only `held-out` touches DS2 and the held-out CinC strips.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from leanbeat.base.progress import tracked
from leanbeat.bench.tables import percent
from leanbeat.console import progress
from leanbeat.ecg import monitor
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.monitor.live import Classifier
from leanbeat.gateway import chain
from leanbeat.gateway import run as gateway
from leanbeat.gateway.episode_training import corpus, replay, scoring
from measure import shared
from measure.shared import leanbeat, store, stored


def _beatnet() -> Classifier:
    model = gateway.open_model("beatnet")
    return chain.classifier(model.runner(), model.described())


def networks() -> None:
    """Cross-validates both networks by record, and then fits those that ship. Three minutes."""
    from leanbeat.gateway.episode_training import fitting
    from leanbeat.gateway.episode_training.networks import header

    beatnet, data = _beatnet(), mitdb.DATABASE.locate(None).parent
    observed = [replay.observe(beatnet, own) for own in corpus.training_examples(data)]
    tasks = [(task, fitting.table(task, beatnet, observed)) for task in (fitting.AF, fitting.VF)]
    *folds, whole = (
        [fitting.fitted(task, rows, fold) for task, rows in tasks]
        for fold in tracked([*range(fitting.FOLDS), None], "fitting", progress)
    )

    def judged(*databases: str) -> list[tuple[replay.Observed, np.ndarray]]:
        """Each record as it is, by the networks that never saw it."""
        return [
            (own, replay.judge(beatnet, own, *folds[fitting.fold_of(own.example.person)]))
            for own in observed
            if own.example.database in databases and not own.example.varied
        ]

    records: dict[str, set[str]] = {}
    for own in observed:
        records.setdefault(own.example.database, set()).add(own.example.person)
    report = {
        "records": {name: sorted(records[name]) for name in ("mitdb", "svdb", "cudb", "vfdb")},
        "strips": {name: len(records[name]) for name in ("cinc2017", "ptbxl")},
        "cinc2017": scoring.strip_scores(judged("cinc2017")),
        "ds1_af": scoring.by_duration(judged("mitdb"), "af"),
        "fibrillation": {
            " and ".join(names): scoring.fibrillation_scores(judged(*names))
            for names in (("cudb",), ("vfdb",), ("cudb", "vfdb"))
        },
        "vf_in_holter_records": scoring.by_duration(judged("mitdb", "svdb"), "vf"),
    }
    store("gateway/episode-folds", report)
    (monitor.SOURCES / "monitor_weights.h").write_text(header(*whole))


def held_out() -> None:
    """The chain as it ships, on the held-out CinC strips and on DS2."""
    beatnet, data = _beatnet(), mitdb.DATABASE.locate(None).parent
    strips = (replay.observe(beatnet, own) for own in corpus.strips(data / "cinc2017", True))
    cinc = scoring.strip_scores((own, replay.judge(beatnet, own)) for own in strips)
    ds2 = leanbeat("evaluate", "--end-to-end")
    [pauses] = [own["episodes"]["pause"] for own in ds2["records"] if own["record"] == "232"]
    report = {"cinc2017": cinc, "ds2": ds2["episodes"], "ds2_median": ds2["median"]["episodes"]}
    store("gateway/episodes", report | {"pauses_of_232": pauses})


def _pair(own: dict[str, Any]) -> str:
    return f"{percent(own['sensitivity'])} / {percent(own['positive_predictivity'])}"


def _strips(name: str, own: dict[str, Any]) -> list[str]:
    af, normal = own["af"], own["normal"]
    shares = (percent(normal[key] / normal["strips"]) for key in ("with_v", "with_vt_or_vf"))
    counts = f"{own['strips']:,}", f"{af['true'] + af['missed']}"
    return [name, *counts, f"{own['af_f1']:.3f}", *shares]


def _fibrillation(name: str, own: dict[str, Any]) -> list[str]:
    shares = (own["false_share_outside_vt"], own["false_share"])
    found = own["seconds"]["vf_found"] / own["seconds"]["vf"]
    in_time = f"{own['in_time']} of {own['episodes']}"
    delay = f"{own['median_delay_s']:.1f} s"
    return [f"{name} ({own['records']})", in_time, delay, *map(percent, (found, *shares))]


def tables() -> dict[str, list[str]]:
    folds, held = stored("gateway/episode-folds"), stored("gateway/episodes")
    kinds = {f"`{kind}`": own for kind, own in held["ds2"].items()}
    kinds["`pause`, in record 232"] = held["pauses_of_232"]
    ds2 = [
        [name, *(f"{own['by_count'][side]:,}" for side in ("reference", "reported"))]
        + [_pair(own[side]) for side in ("by_count", "by_duration")]
        for name, own in kinds.items()
    ]
    strips = [_strips("held out", held["cinc2017"]), _strips("cross-validated", folds["cinc2017"])]
    strip_titles = ["CinC 2017", "strips", "AF among them", "AF F1"]
    strip_titles += ["normal ones with a V", "with VT or VF"]
    vf_titles = ["records", "episodes within 12 s", "median delay", "VF time found"]
    vf_titles += ["other time called VF, VT aside", "VT included"]
    return {
        "docs/results-gateway.md": [
            shared.table(strip_titles, strips),
            shared.table(["DS2", "reference", "reported", "by count", "by duration"], ds2),
            shared.table(vf_titles, [_fibrillation(*own) for own in folds["fibrillation"].items()]),
        ]
    }


if __name__ == "__main__":
    shared.main([networks, held_out], tables)
