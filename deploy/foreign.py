"""An ONNX file from elsewhere, made into one whole file that the later steps can rely on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import onnx
from google.protobuf.message import DecodeError
from onnx import version_converter

from leanbeat.base.errors import InputError
from leanbeat.base.files import write_atomically
from leanbeat.compress.dead_channels import remove_dead_channels
from leanbeat.deploy.rewrite import runs_only_when_tidied, tidy
from leanbeat.deploy.shapes import opset_of, sides_of
from leanbeat.ecg.card import KEY, Card

LEAST_OPSET = 13  # the first with a scale for each channel


@dataclass(frozen=True)
class Outline:
    """What must be known of a file before any runtime opens it."""

    inputs: list[list[int]]  # the shape of each for one window, with 0 for a free axis
    free: bool = False  # whether such an axis has to be fixed
    untidy: bool = False  # whether ONNX Runtime refuses it as it stands


def outline(path: Path) -> Outline:
    try:
        model = onnx.load(path, format="protobuf", load_external_data=False)
    except DecodeError:  # named when the file is opened
        return Outline([])
    stored = {tensor.name for tensor in model.graph.initializer}
    inputs = [sides_of(value)[1:] for value in model.graph.input if value.name not in stored]
    if any(entry.key == KEY for entry in model.metadata_props):  # leanbeat wrote it
        return Outline(inputs)
    return Outline(inputs, not all(map(all, inputs)), runs_only_when_tidied(model))


def _load(path: Path) -> onnx.ModelProto:
    try:
        return onnx.load(path, format="protobuf")
    except (DecodeError, ValueError, OSError, onnx.checker.ValidationError) as error:
        raise InputError(
            f"{path} cannot be read whole ({error}): copy it again, with any .data file beside it"
        ) from error


def tidied_copy(source: Path, target: Path, shapes: Sequence[Sequence[int]] | None) -> None:
    """`shapes`, those of one window for each input, fix its free axes."""
    write_atomically(target, tidy(_load(source), shapes).SerializeToString())


def copy_onnx(source: Path, target: Path, card: Card | None, trimmed: bool = False) -> None:
    """With its weights inside, though they lay in a file beside it, and a name for every node.

    A `trimmed` copy is also without the channels that are all zeros.
    """
    model = _load(source)
    opset = opset_of(model)
    if opset < LEAST_OPSET:
        try:
            model = version_converter.convert_version(model, LEAST_OPSET)
        except RuntimeError as error:
            raise InputError(
                f"{source} has opset {opset}: export it with opset {LEAST_OPSET} or later"
            ) from error
    tidy(model)
    if trimmed and (card is None or card.foreign):
        remove_dead_channels(model)
    taken = {""}
    for index, node in enumerate(model.graph.node):
        if node.name in taken:
            node.name = f"{node.op_type}#{index}"
        taken.add(node.name)
    if card is not None:
        others = {entry.key: entry.value for entry in model.metadata_props}
        onnx.helper.set_model_props(model, others | {KEY: card.to_json()})
    write_atomically(target, model.SerializeToString())


def weight_files(path: Path) -> list[Path]:
    """The files beside an ONNX file that hold its weights."""
    try:
        model = onnx.load(path, format="protobuf", load_external_data=False)
    except DecodeError:  # named when the file is opened
        return []
    entries = (entry for tensor in model.graph.initializer for entry in tensor.external_data)
    return [path.parent / entry.value for entry in entries if entry.key == "location"]
