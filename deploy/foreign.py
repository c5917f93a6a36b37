"""An ONNX file from elsewhere, made into one whole file that the later steps can rely on."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import onnx
from google.protobuf.message import DecodeError
from onnx import version_converter

from leanbeat.base.errors import InputError
from leanbeat.base.files import write_atomically
from leanbeat.compress.dead_channels import remove_dead_channels
from leanbeat.deploy.rewrite import tidy
from leanbeat.deploy.shapes import opset_of, sides_of
from leanbeat.ecg.card import KEY, Card

LEAST_OPSET = 13  # the first with a scale for each channel


def free_inputs(path: Path) -> list[list[int]]:
    """The shape of each input for one window, with 0 for a free axis; none if all are fixed."""
    try:
        model = onnx.load(path, format="protobuf", load_external_data=False)
    except DecodeError:  # named when the file is opened
        return []
    if any(entry.key == KEY for entry in model.metadata_props):  # a card says what its length is
        return []
    graph = model.graph
    stored = {tensor.name for tensor in graph.initializer}
    shapes = [sides_of(value)[1:] for value in graph.input if value.name not in stored]
    return [] if all(map(all, shapes)) else shapes


def _load(path: Path) -> onnx.ModelProto:
    try:
        return onnx.load(path, format="protobuf")
    except (DecodeError, ValueError, OSError, onnx.checker.ValidationError) as error:
        raise InputError(
            f"{path} cannot be read whole ({error}): copy it again, with any .data file beside it"
        ) from error


def with_fixed_axes(source: Path, target: Path, shapes: Sequence[Sequence[int]]) -> None:
    """`shapes` are those of one window, for each input."""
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
