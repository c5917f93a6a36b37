"""What a bundle gains when its model can sit behind the front end."""

from __future__ import annotations

import textwrap
from pathlib import Path

from leanbeat.deploy.native.sources import internal
from leanbeat.ecg import front
from leanbeat.ecg.card import Card
from leanbeat.ecg.front import cuts
from leanbeat.ecg.front.cuts import cut_for

SOURCE = "chain.c"
TEMPLATES = sorted((Path(__file__).parent / "templates").glob("*.in"))
COPIED = internal(front.SOURCES, "front*.[ch]", "front")
HARNESS = Path(__file__).parent / "harness.c.in"


def fields(card: Card) -> dict[str, object]:
    cut = cut_for(card.input)
    taps = textwrap.fill(", ".join(f"{tap:.6f}f" for tap in cut.taps), 92)
    numbers = f"{cut.kind}, {cut.scaling}, {cut.samples}, {cut.before}, {cut.ticks:.9e}f"
    return {
        "cut": f"{{{numbers}, {{\n{textwrap.indent(taps, '    ')}}}}}",
        "labels": "".join(cuts.beat_labels(card)),
        "softmax": int(card.gives_probabilities),
        "window": card.input.shape[0] * card.input.samples,
    }
