"""Compiling an ONNX graph into a bundle folder, and reading a bundle's manifest."""

from __future__ import annotations

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from leanbeat.base import compiling
from leanbeat.base.errors import InputError
from leanbeat.deploy.native import sources
from leanbeat.deploy.native.chain import files as chain_files
from leanbeat.ecg.card import Card
from leanbeat.ecg.front import cuts

if TYPE_CHECKING:
    from leanbeat.deploy.graph import Graph

MANIFEST = "manifest.json"
WEIGHTS = "weights.bin"
WEIGHTS_SOURCE = "weights.c"
LOADER = "engine.py"
FORMAT = 1
DEFAULT_PREFIX = "leanbeat"
_RUNTIME = Path(__file__).parent / "runtime"
_TEMPLATES = Path(__file__).parent / "templates"


@dataclass(frozen=True)
class Line:
    """About one layer."""

    name: str
    kernel: str
    output: list[int]
    activations: int  # floats in and out; earlier bundles give only those out
    bytes: int
    multiply_adds: int


@dataclass(frozen=True)
class Manifest:
    card: Card | None
    precision: str
    parameters: int
    nonzero_parameters: int
    multiply_adds: int
    executed_multiply_adds: int
    layers: tuple[Line, ...] = ()


def check_prefix(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,23}", prefix) or re.match(r"(?i)lb(_|$)", prefix):
        raise InputError(
            f"{prefix!r} cannot prefix C symbols: use up to 24 letters, digits and underscores, "
            "starting with a letter (and not lb, which the engine uses)"
        )


def _output_names(card: Card | None, count: int) -> list[str]:
    """One for each number that the engine gives. Those of a time axis have none."""
    if card is None:
        return [str(index) for index in range(count)]
    if card.output.size != count:
        raise InputError(
            f"the model's card describes {card.output.size} outputs, and it has {count}: "
            "export it from its checkpoint again"
        )
    names: list[str] = []
    for part in card.output.parts:  # a single logit is for the second of two classes
        names += part.names[-part.size :] if part.names and part.steps == 1 else [""] * part.size
    return names


def _input_macros(graph: Graph, prefix: str, longest: int) -> str:
    """Inputs and outputs go by number, since their names are the user's."""
    macros = {"ANY_LENGTH": 1, "LONGEST": longest} if longest else {}
    if len(graph.inputs) > 1:
        sizes = [math.prod(shape) for shape in graph.inputs.values()]
        for index, size in enumerate(sizes):
            macros |= {f"INPUT{index}_AT": sum(sizes[:index]), f"INPUT{index}_SIZE": size}
    if graph.card and graph.card.input.channels_last:
        macros["CHANNELS_LAST"] = 1
    if len(graph.outputs) > 1:
        sizes = [math.prod(shape) for shape in graph.outputs.values()]
        for index, size in enumerate(sizes):
            macros |= {f"OUTPUT{index}_AT": sum(sizes[:index]), f"OUTPUT{index}_SIZE": size}
    return "".join(f"#define {prefix}_{name} {value}\n" for name, value in macros.items())


def _engine_files() -> dict[str, Path]:
    return sources.internal(_RUNTIME, "**/*.[ch]") | sources.internal(_TEMPLATES, "*.h")


def _loader() -> str:
    """engine.py, with the one module of ours that it imports written out in place."""
    _, _, shared = Path(compiling.__file__).read_text().partition("import annotations\n")
    moved = f'"{sources.INTERNAL}/{sources.as_header("engine.c")}"'
    own = (_RUNTIME / LOADER).read_text().replace('"engine.c"', moved)
    return re.sub(r"\nfrom leanbeat\.base\.compiling import .*\n", lambda _: f"{shared}\n", own)


def _write_c(folder: Path, fields: dict[str, object], weights: bytes, chain: Card | None) -> None:
    """`chain` is the model's card, if the model can sit behind the front end."""
    copied, templates = _engine_files(), sorted(_TEMPLATES.glob("*.in"))
    if chain:
        copied, templates = copied | chain_files.COPIED, templates + chain_files.TEMPLATES
        fields = fields | chain_files.fields(chain, str(fields["prefix"]))
    if len(weights) <= sources.MOST_WEIGHTS_AS_C:
        fields = fields | {"weights": sources.c_bytes(weights)}
    else:
        templates = [template for template in templates if template.stem != WEIGHTS_SOURCE]
    texts = {name: sources.copied(source) for name, source in copied.items()}
    texts |= {template.stem: sources.filled(template, fields) for template in templates}
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def write_bundle(graph: Graph, folder: Path, kernels: str, prefix: str = DEFAULT_PREFIX) -> None:
    """Write the bundle's files into `folder`, which the caller then publishes as a whole.

    It runs on any CPU, and its weights are laid out to be quickest on one that has `kernels`.
    """
    # Imported here, so that running a bundle does not need the onnx package.
    from leanbeat.deploy.native.compiler import compile_graph

    check_prefix(prefix)
    program, packed = compile_graph(graph, kernels)
    card, classes = graph.card, _output_names(graph.card, int(program.output.size))
    leads, samples = graph.input_shape
    if card and card.input.channels_last:
        leads, samples = samples, leads
    fields: dict[str, object] = {
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "leads": leads,
        "samples": samples,
        "inputs": _input_macros(graph, prefix.upper(), program.longest),
        "one_class": int(card.output.one_class if card else len(graph.outputs) == 1),
        "classes": len(classes),
        "class_names": ", ".join(map(sources.c_string, classes)),
        "notices": "".join(f" * {notice}\n" for notice in (card.notices if card else ())),
        "weights_bytes": len(packed.weights),
        "checksum": f"{packed.checksum:#010x}",
        "scratch": packed.scratch,
        "ops": f"{packed.ops:#x}",
    }
    parameters, nonzero = graph.parameters()
    manifest = {
        "format": FORMAT,
        "prefix": prefix,
        "precision": graph.precision,
        "packed_for": kernels,
        "input_shape": graph.input_shape,
        "inputs": [{"name": name, "shape": shape} for name, shape in graph.inputs.items()],
        "outputs": [{"name": name, "shape": shape} for name, shape in graph.outputs.items()],
        "any_length": graph.any_length,
        "classes": classes,
        "checksum": packed.checksum,
        "scratch_bytes": 4 * packed.scratch,
        "parameters": parameters,
        "nonzero_parameters": nonzero,
        "multiply_adds": graph.multiply_adds(),
        "card": card.to_dict() if card else None,
        "layers": packed.layers,
    }

    follows_front = card and not cuts.refusal(card) and card.input.shape == graph.input_shape
    _write_c(folder, fields, packed.weights, card if follows_front else None)
    (folder / LOADER).write_text(_loader())
    (folder / WEIGHTS).write_bytes(packed.weights)
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n")


def _line(layer: dict[str, Any]) -> Line:
    output, given = (list(map(int, sides)) for sides in (layer["output"], layer.get("input", [0])))
    counts = math.prod(output) + math.prod(given), int(layer["bytes"]), int(layer["multiply_adds"])
    return Line(str(layer["name"]), str(layer["kernel"]), output, *counts)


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
            int(float(data["multiply_adds"])),
            sum(int(float(layer["multiply_adds"])) for layer in data["layers"]),
            tuple(map(_line, data["layers"])),
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged ({type(error).__name__}: {error}): copy or export the bundle again"
        ) from error
