"""What a bundle gains when its model can sit behind the front end."""

from __future__ import annotations

import re
import textwrap
from pathlib import Path

from leanbeat.base import compiling
from leanbeat.deploy.native.sources import internal
from leanbeat.ecg import front, monitor
from leanbeat.ecg.card import Card
from leanbeat.ecg.front import cuts
from leanbeat.ecg.front.cuts import cut_for

SOURCE = "chain.c"
_HERE = Path(__file__).parent
TEMPLATES = sorted((_HERE / "templates").glob("*.in"))
COPIED = internal(front.SOURCES, "front*.[ch]", "front") | internal(
    monitor.SOURCES, "*.[ch]", "monitor"
)
HARNESS = _HERE / "harness.c.in"
PYTHON_LIBRARY = _HERE / "python_library.c"  # what a Linux target builds for monitor.py


def _body(module: Path) -> str:
    return re.sub(r"(?s)^.*?from __future__ import annotations\n", "", module.read_text(), count=1)


def fields(card: Card, prefix: str) -> dict[str, object]:
    cut = cut_for(card.input)
    taps = textwrap.fill(", ".join(f"{tap:.6f}f" for tap in cut.taps), 92)
    numbers = f"{cut.kind}, {cut.scaling}, {cut.samples}, {cut.before}, {cut.ticks:.9e}f"
    return {
        "cut": f"{{{numbers}, {{\n{textwrap.indent(taps, '    ')}}}}}",
        "cut_bytes": bytes(cut).hex(),
        "labels": "".join(cuts.beat_labels(card)),
        "softmax": int(card.gives_probabilities),
        "window": card.input.rows * card.input.samples,
        "window_shape": card.input.padded_shape,
        "package": f"{prefix.lower()}_monitor",
        # monitor.py stands alone, so it holds the two modules of ours that it needs.
        "shared_python": _body(Path(compiling.__file__)) + _body(monitor.SOURCES / "live.py"),
    }
