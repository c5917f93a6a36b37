"""The shipped MRR ensemble on CinC 2017. Only `scores` touches the held-out records.

`networks` and `ship` together are `leanbeat train --model mrr --task cinc2017`, in two steps so
that `folds` can choose the trees' settings in between.
"""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from leanbeat.bench.tables import size
from leanbeat.console import progress
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import cinc2017
from leanbeat.ecg.metrics.scores import macro, score
from leanbeat.ecg.windows.record_features import COUNT
from leanbeat.pipeline.data.source import Source
from leanbeat.train.recipes import MODELS, WEIGHTS
from measure import shared

if TYPE_CHECKING:
    from leanbeat.train.checkpoint import Checkpoint

MODEL = MODELS["mrr"].for_task(cinc2017.NAME)
NETWORKS = Path("mrr-networks.safetensors")
TRUSTS = (0, 0.25, 0.5, 0.75, 1)  # at 0, the trees stand alone
COMPRESSED = {"mrr-pruned": "prune mrr --ratio 0.5", "mrr-student": "distill mrr"}
_KEPT = ("engine", "precision", "beats", "challenge_f1", "per_class", "confusion", "bytes")


def _card(source: Source, **changes: Any) -> Card:
    card = source.databases.for_task(MODEL.card(), cinc2017.NAME)
    return replace(card, settings=card.settings | changes)


def networks() -> None:
    """The twelve networks, without trees: half an hour. It resumes."""
    from leanbeat.train.checkpoint import fresh, save_checkpoint
    from leanbeat.train.fit import Execution, fit

    source = Source(None, may_simulate=False)
    card = _card(source, fusion="vote")
    train, validation, _ = source.splits(card)
    how = Execution(state_folder=Path("mrr-state"), progress=progress)
    save_checkpoint(fit(fresh(card), train, validation, MODEL.recipe, how), NETWORKS)


def _f1(labels: np.ndarray, logits: np.ndarray) -> float:
    each = score(labels, logits.argmax(axis=1), cinc2017.CLASSES)["per_class"]
    return macro({name: each[name] for name in cinc2017.SCORED}, "f1")


def _with_networks(source: Source) -> Checkpoint:
    """The ensemble with the stored networks, and no trees yet."""
    from leanbeat.train.checkpoint import fresh, load_checkpoint

    stored, model = load_checkpoint(NETWORKS), fresh(_card(source))
    model.network.load_state_dict(stored.network.state_dict(), strict=False)
    return replace(model, card=replace(stored.card, settings=model.card.settings))


def folds() -> None:
    """How far to trust the networks, by five folds of the training records: 2 minutes."""
    from leanbeat.train.models.mrr.forest import boost

    source = Source(None, may_simulate=False)
    network: Any = _with_networks(source).network
    train, settings = source.splits(_card(source)).train, network.settings
    logits, features = network.left_out_logits(train, progress), train.windows[:, 1, :COUNT]
    found, fold = {"networks alone": _f1(train.labels, logits)}, np.arange(len(train)) % 5
    for trust in TRUSTS:
        start, trees = trust * logits, np.zeros_like(logits)
        for tested in (fold == number for number in range(5)):
            sizes = settings.rounds, settings.tree_depth
            [booster] = boost(features[~tested], train[~tested], *sizes, 0, start[~tested])
            trees[tested] = booster.predict(features[tested], raw_score=True)
        found[f"trust {trust:g}"] = _f1(train.labels, start + trees)
    shared.store("mrr-folds", {"records": len(train), "challenge_f1": found})


def ship() -> None:
    """Grow the trees, and put the ensemble into the package."""
    from leanbeat.train.checkpoint import save_checkpoint

    source = Source(None, may_simulate=False)
    model = _with_networks(source)
    network: Any = model.network
    network.finish(source.splits(model.card).train, 0, progress)
    save_checkpoint(model, WEIGHTS / "mrr.safetensors")


def scores() -> None:
    """The ensemble, its pruned copy and its student, on the held-out records: 15 minutes."""
    found = {}
    for name, command in COMPRESSED.items():
        if not Path(name, "report.json").exists():
            shared.leanbeat(*command.split(), "--out", name, "--threads=1")
        report = json.loads(Path(name, "report.json").read_text())
        rows = [{key: row.get(key) for key in _KEPT} for row in report["results"]]
        found[name] = {"results": rows, "verification": report["verification"]}
    shared.store("mrr", found)


def tables() -> dict[str, list[str]]:
    pruned, student = (shared.stored("mrr")[name] for name in COMPRESSED)
    rows = []
    for title, run, index in (
        ("as shipped, float32", pruned, 0),
        ("pruned at 0.5, float32", pruned, 1),
        ("pruned at 0.5, int8, native", pruned, -1),
        ("its student, int8, native", student, -1),
    ):
        row, check = run["results"][index], run["verification"]["native"]
        each = (own["f1"] for own in row["per_class"].values())
        cells = [f"{f1:.3f}" for f1 in (row["challenge_f1"], *each)]
        verified = f"{'yes' if check['passed'] else '**no**'}, {check['agreement']:.2%}"
        rows.append([title, *cells, size(row["bytes"]), verified if index < 0 else "-"])
    titles = ["`mrr`", "mean F1 of N, A, O", "N", "A", "O", "noisy", "weights"]
    chosen = shared.stored("mrr-folds")["challenge_f1"]
    return {
        "docs/results-mrr.md": [
            shared.table([*titles, "verified, same label"], rows),
            shared.table(
                ["fusion", *chosen], [["mean F1", *map("{:.3f}".format, chosen.values())]]
            ),
        ]
    }


if __name__ == "__main__":
    shared.main([networks, folds, ship, scores], tables)
