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
from leanbeat.compress.dead_channels import remove_dead_channels
from leanbeat.deploy.rewrite import tidy
from leanbeat.ecg.card import KEY, Card
from leanbeat.train.custom.adapt import bare

OPSET = 17


def export_onnx(network: nn.Module, card: Card, path: Path, trimmed: bool = False) -> None:
    """A user's network, if `trimmed`, goes without the channels that are all zeros."""
    buffer = io.BytesIO()
    inputs = ["beats", *(f"input{n}" for n in range(1, len(card.input_shapes)))]
    outputs = ["logits", *(f"output{n}" for n in range(1, len(card.output.parts)))]
    free = {name: {0: "batch"} for name in inputs + outputs}
    if card.input.any_length:
        free["beats"][2] = "samples"
    batch = 2 if card.foreign else 1  # a user's network may squeeze a batch of one away
    # On a failure it would print the whole graph, and no setting stops that.
    with warnings.catch_warnings(), mock.patch.object(torch._C, "_jit_onnx_log", create=True):
        # The tracing exporter is deprecated, and says so; the other one needs onnxscript.
        warnings.simplefilter("ignore")
        try:
            torch.onnx.export(
                bare(network.eval()),
                tuple(torch.zeros(batch, *shape) for shape in card.input_shapes),
                buffer,  # type: ignore[arg-type]
                input_names=inputs,
                output_names=outputs,
                dynamic_axes=free,
                opset_version=OPSET,
                dynamo=False,
            )
        except RuntimeError as error:
            reason = re.split(r"\n|\. Please feel free", str(error))[0][:200]
            raise InputError(
                f"PyTorch cannot export this network to ONNX ({reason}): replace that operation, "
                "or export it yourself and give the ONNX file"
            ) from error
    if card.foreign:
        model = tidy(onnx.load_model_from_string(buffer.getvalue()))
        if trimmed:
            remove_dead_channels(model)
        buffer = io.BytesIO()
        buffer.write(model.SerializeToString())
    # Protocol buffers merge when joined, which saves parsing a large model to add one field.
    metadata = onnx.ModelProto()
    metadata.metadata_props.add(key=KEY, value=card.to_json())
    buffer.write(metadata.SerializeToString())
    write_atomically(path, buffer.getvalue())
