"""The C of a bundle: templates filled in, the engine put out of sight, and weights as an array."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from string import Template

INTERNAL = "internal"
# Past this, no microcontroller holds the weights, and their C would be too large to compile.
MOST_WEIGHTS_AS_C = 16 << 20
_BYTES_PER_LINE = 24
_NUMBERS = [f"{byte}," for byte in range(256)]


def as_header(name: str) -> str:
    """Arduino and PlatformIO compile each .c in every folder, so an included one is renamed."""
    return re.sub(r"\.c$", "_source.h", name)


def internal(folder: Path, pattern: str, within: str = "") -> dict[str, Path]:
    """The files of `folder` that match, by their paths in a bundle."""
    return {
        as_header(Path(INTERNAL, within, source.relative_to(folder)).as_posix()): source
        for source in sorted(folder.glob(pattern))
    }


def copied(source: Path) -> str:
    """Its text, with what it includes under the names that `internal` gives."""
    return re.sub(r'(?<=#include ")[^"]+', lambda name: as_header(name[0]), source.read_text())


def filled(template: Path, fields: Mapping[str, object]) -> str:
    return Template(template.read_text()).substitute(fields)


def c_string(text: str) -> str:
    plain = re.compile(r"[A-Za-z0-9 _.+-]")
    encoded = text.encode(errors="replace")
    return '"' + "".join(chr(b) if plain.match(chr(b)) else f"\\{b:03o}" for b in encoded) + '"'


def c_bytes(data: bytes) -> str:
    """What stands between the braces of an array."""
    lines = (data[at : at + _BYTES_PER_LINE] for at in range(0, len(data), _BYTES_PER_LINE))
    return "\n".join("".join(map(_NUMBERS.__getitem__, line)) for line in lines)
