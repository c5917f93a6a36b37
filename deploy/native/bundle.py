"""Compiling an ONNX graph into a bundle folder, and reading a bundle's manifest."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING

from ecg.errors import InputError
from train.card import Card

if TYPE_CHECKING:
    from deploy.graph import Graph

MANIFEST = "manifest.json"
WEIGHTS = "weights.bin"
FORMAT = 1
DEFAULT_PREFIX = "leanbeat"
_RUNTIME = Path(__file__).parent / "runtime"
_TEMPLATES = Path(__file__).parent / "templates"


@dataclass(frozen=True)
class Manifest:
    card: Card | None
    precision: str
    parameters: int
    nonzero_parameters: int
    multiply_adds: int
    executed_multiply_adds: int


def check_prefix(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,23}", prefix) or re.match(r"(?i)lb(_|$)", prefix):
        raise InputError(
            f"{prefix!r} cannot prefix C symbols: use up to 24 letters, digits and underscores, "
            "starting with a letter (and not lb, which the engine uses)"
        )


def _c_string(text: str) -> str:
    plain = re.compile(r"[A-Za-z0-9 _.+-]")
    encoded = text.encode(errors="replace")
    return '"' + "".join(chr(b) if plain.match(chr(b)) else f"\\{b:03o}" for b in encoded) + '"'


def _runtime() -> list[Path]:
    return [*_RUNTIME.glob("*.[ch]"), _RUNTIME / "engine.py"]


def bundle_files() -> list[str]:
    filled = [template.stem for template in _TEMPLATES.glob("*.in")]
    return [MANIFEST, WEIGHTS, *filled, *(source.name for source in _runtime())]


def write_bundle(graph: Graph, folder: Path, kernels: str, prefix: str = DEFAULT_PREFIX) -> None:
    """Write the bundle's files into `folder`, which the caller then publishes as a whole.

    It runs on any CPU, and its weights are laid out to be quickest on one that has `kernels`.
    """
    # Imported here, so that running a bundle does not need the onnx package.
    from deploy.native.fuse import fuse
    from deploy.native.lower import lower
    from deploy.native.pack import pack

    check_prefix(prefix)
    program = fuse(lower(graph))
    packed, card = pack(program, kernels), graph.card
    classes = card.classes if card else [str(index) for index in range(program.output.size)]
    if len(classes) != program.output.size:
        raise InputError(
            f"the model names {len(classes)} classes and has {program.output.size} outputs: "
            "export it from its checkpoint again"
        )
    fields = {
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "leads": program.input.channels,
        "samples": program.input.length,
        "classes": len(classes),
        "class_names": ", ".join(map(_c_string, classes)),
        "notices": "".join(f" * {notice}\n" for notice in (card.notices if card else ())),
        "weights_bytes": len(packed.weights),
        "checksum": f"{packed.checksum:#010x}",
        "scratch": packed.scratch,
    }
    parameters, nonzero = graph.parameters()
    manifest = {
        "format": FORMAT,
        "prefix": prefix,
        "precision": graph.precision,
        "packed_for": kernels,
        "input_shape": graph.input_shape,
        "classes": classes,
        "checksum": packed.checksum,
        "scratch_bytes": 4 * packed.scratch,
        "parameters": parameters,
        "nonzero_parameters": nonzero,
        "multiply_adds": graph.multiply_adds(),
        "card": card.to_dict() if card else None,
        "layers": packed.layers,
    }

    folder.mkdir(parents=True, exist_ok=True)
    for source in _runtime():
        (folder / source.name).write_bytes(source.read_bytes())
    for template in _TEMPLATES.glob("*.in"):
        (folder / template.stem).write_text(Template(template.read_text()).substitute(fields))
    (folder / WEIGHTS).write_bytes(packed.weights)
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n")


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        data = json.loads(path.read_bytes())
        if data["format"] > FORMAT:
            raise InputError(
                f"{path} has format {data['format']}, and this release reads up to {FORMAT}: "
                "upgrade leanbeat"
            )
        return Manifest(
            Card.from_json(json.dumps(data["card"]), path) if data["card"] else None,
            str(data["precision"]),
            int(data["parameters"]),
            int(data["nonzero_parameters"]),
            int(data["multiply_adds"]),
            sum(int(layer["multiply_adds"]) for layer in data["layers"]),
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged ({type(error).__name__}: {error}): copy or export the bundle again"
        ) from error
