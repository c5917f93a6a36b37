"""From the stored results: the tables of docs/gateway.md, and the README's picture."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from leanbeat.bench.tables import percent

HERE = Path(__file__).resolve().parent


def _stored(name: str) -> Any:
    return json.loads((HERE / f"{name}.json").read_text())


def _table(titles: list[str], rows: Iterable[list[str]], text: int = 1) -> str:
    lines = [titles, ["---"] * text + ["--:"] * (len(titles) - text), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _scores(report: dict[str, Any]) -> list[str]:
    own = report["per_class"]
    rates = [own.get(c, {}).get(rate) for c in "VS" for rate in ("sensitivity", "precision")]
    return [percent(share) for share in (report["accuracy"], report["macro_f1"], *rates)]


def tables() -> list[str]:
    scores = ["accuracy", "macro-F1", "V Se", "V +P", "S Se", "S +P"]
    seeds, detectors = _stored("gateway/scores")["seeds"], _stored("gateway/detectors")
    beatnet = [
        [f"DS2, {where}", f"{seed['seed']}", *_scores(seed[key])]
        for key, where in (("reference", "reference positions"), ("end_to_end", "end to end"))
        for seed in seeds
    ]
    beatnet += [["DS1, cross-validated, float32", "0", *_scores(_stored("gateway/folds"))]]
    beatnet += [["intra-patient, fold 0", "0", *_scores(_stored("gateway/intra")["int8"])]]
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
        for name, own in _stored("gateway/invariance").items()
    ]
    others = [
        [f"`{name}`", *_scores(_stored(f"gateway/{name}"))]
        for name in ("hprnet", "pdc-bilstm", "spp-net")
    ]
    return [
        _table(["protocol", "seed", *scores], beatnet),
        _table(["detector", *sets], qrs),
        _table(["change", "labels kept", "in the worst record"], kept),
        _table(["model", *scores], others),
    ]


def picture(path: Path) -> None:
    rows = _stored("main-job")["results"]
    names = ["dense, ONNX Runtime", "90% zeros, ONNX Runtime", "and int8", "and leanbeat's engine"]
    figure = Figure((9, 2.1), layout="constrained")
    panels = (("bytes", 1e6, "weights, MB", "{:.2f}"), ("latency_us", 1, "one beat, µs", "{:,.0f}"))
    for axes, (key, unit, title, form) in zip(
        figure.subplots(1, 2, sharey=True), panels, strict=True
    ):
        bars = axes.barh(
            names, [row[key] / unit for row in rows], color=["#aab2bd"] * 3 + ["#1769aa"]
        )
        axes.bar_label(bars, fmt=form, padding=4)
        axes.set_title(title, loc="left")
        axes.set(xticks=[], ylim=(3.5, -0.5), xmargin=0.15, frame_on=False)
        axes.tick_params(length=0)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    page = HERE.parent / "docs/gateway.md"
    text = page.read_text()
    for table in tables():
        start = re.escape(table[: table.index("|", 1) + 1])
        text = re.sub(rf"(?m)^{start}.*(\n\|.*)*", lambda _, new=table: new, text)
    page.write_text(text)
    picture(HERE / "main-job.png")
