"""A PyTorch network to an ONNX file with a free batch axis and the model's card."""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli.main import run_as

    run_as("export")

import io
import re
import warnings
from pathlib import Path
from unittest import mock

import onnx
import torch
from torch import nn

from leanbeat.base.errors import InputError
from leanbeat.base.files import write_atomically
from leanbeat.ecg.card import KEY, Card

OPSET = 17


def export_onnx(network: nn.Module, card: Card, path: Path) -> None:
    buffer = io.BytesIO()
    free = {0: "batch", 2: "samples"} if card.input.any_length else {0: "batch"}
    # On a failure it would print the whole graph, and no setting stops that.
    with warnings.catch_warnings(), mock.patch.object(torch._C, "_jit_onnx_log", create=True):
        # The tracing exporter is deprecated, and says so; the other one needs onnxscript.
        warnings.simplefilter("ignore")
        try:
            torch.onnx.export(
                network.eval(),
                # A user's network may squeeze a batch of one away.
                (torch.zeros(2 if card.foreign else 1, *card.input.shape),),
                buffer,  # type: ignore[arg-type]
                input_names=["beats"],
                output_names=["logits"],
                dynamic_axes={"beats": free, "logits": {0: "batch"}},
                opset_version=OPSET,
                dynamo=False,
            )
        except RuntimeError as error:
            reason = re.split(r"\n|\. Please feel free", str(error))[0][:200]
            raise InputError(
                f"PyTorch cannot export this network to ONNX ({reason}): replace that operation, "
                "or export it yourself and give the ONNX file"
            ) from error
    # Protocol buffers merge when joined, which saves parsing a large model to add one field.
    metadata = onnx.ModelProto()
    metadata.metadata_props.add(key=KEY, value=card.to_json())
    buffer.write(metadata.SerializeToString())
    write_atomically(path, buffer.getvalue())
