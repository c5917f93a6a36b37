"""The shipped MRR ensemble on CinC 2017. Only `scores` touches the held-out records.

`networks` and `ship` together are `leanbeat train --model mrr --task cinc2017`, in two steps so
that `folds` can choose the trees' settings in between.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from leanbeat.console import progress
from leanbeat.ecg.card import Card
from leanbeat.ecg.datasets import cinc2017
from leanbeat.pipeline.data.source import Source
from leanbeat.train.recipes import MODELS
from measure import shared

if TYPE_CHECKING:
    pass

MODEL = MODELS["mrr"].for_task(cinc2017.NAME)
NETWORKS = Path("mrr-networks.safetensors")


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


if __name__ == "__main__":
    shared.main([networks])
