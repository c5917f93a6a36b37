"""The zoo of examples/zoo: each member trained, pruned at 0.9, and timed against the peers."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from measure import shared

RATIO = 0.9
SECONDS = 0.5  # for each engine of each member
_KEPT = ("engine", "precision", "bytes", "parameters", "nonzero_parameters", "beats", "headline")


def _names() -> list[str]:
    from examples.zoo.members import ZOO

    chosen = os.environ.get("ZOO", "").split(",")
    return [name for name in ZOO if name in chosen] or list(ZOO)


def _stored() -> dict[str, Any]:
    return shared.stored("zoo") if (shared.RESULTS / "zoo.json").exists() else {}


def _brief(row: dict[str, Any]) -> dict[str, Any]:
    from leanbeat.ecg.metrics.scores import FIGURES

    return {key: row[key] for key in (*_KEPT, *FIGURES) if key in row}


def scores() -> None:
    """Train, prune and score the members that $ZOO names, or all (10 minutes)."""
    import torch

    import leanbeat
    from examples.zoo.members import ZOO

    for name in _names():
        member, folder = ZOO[name], Path("zoo", name)
        folder.mkdir(parents=True, exist_ok=True)
        train, held_out = member.windows(Path(os.environ["LEANBEAT_DATA"]))
        network, weights = member.network().eval(), folder / "source.pt"
        if not weights.exists():
            torch.save(member.trained(train).state_dict(), weights)
        network.load_state_dict(torch.load(weights, weights_only=True))
        source, how = member.source(network, folder), {"ratio": RATIO, "out": folder / "pruned"}
        report = leanbeat.prune(source, data=train, validation=held_out, **how)
        leanbeat.quantize(source, data=train, validation=held_out, out=folder / "dense")
        before, *_, after = report["results"]
        found = {"title": member.title, "before": _brief(before), "after": _brief(after)}
        found |= {"verification": report["verification"], "collapsed": report["collapsed"]}
        shared.store("zoo", _stored() | {name: found})
