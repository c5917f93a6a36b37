"""An ONNX file from elsewhere, made into one whole file that the later steps can rely on."""

from __future__ import annotations

from pathlib import Path

import onnx
from google.protobuf.message import DecodeError
from onnx import version_converter

from leanbeat.base.errors import InputError
from leanbeat.base.files import write_atomically
from leanbeat.deploy.graph import opset_of
from leanbeat.ecg.card import KEY, Card

LEAST_OPSET = 13  # the first with a scale for each channel


def copy_onnx(source: Path, target: Path, card: Card | None) -> None:
    """With its weights inside, though they lay in a file beside it, and a name for every node."""
    model = onnx.load(source, format="protobuf")
    opset = opset_of(model)
    if opset < LEAST_OPSET:
        try:
            model = version_converter.convert_version(model, LEAST_OPSET)
        except RuntimeError as error:
            raise InputError(
                f"{source} has opset {opset}: export it with opset {LEAST_OPSET} or later"
            ) from error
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
