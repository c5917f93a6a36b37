"""ONNX to ONNX: the same function, in the form that quantisers and runtimes handle best."""

from __future__ import annotations

from collections.abc import Sequence

import onnx

from leanbeat.deploy.rewrite import channels_last, explicit
from leanbeat.deploy.rewrite.draft import Draft
from leanbeat.deploy.rewrite.folding import fold_into_convolutions


def runs_only_when_tidied(model: onnx.ModelProto) -> bool:
    """Whether ONNX Runtime would refuse it as it stands, or fail on a batch of one."""
    return any(map(explicit.trips_runtime, model.graph.node))


def tidy(model: onnx.ModelProto, shapes: Sequence[Sequence[int]] | None = None) -> onnx.ModelProto:
    """In place, and returned. Its inputs and outputs keep their names and their layouts.

    `shapes`, those of one window for each input, fix the axes that the file leaves free.
    """
    if shapes is not None:
        explicit.fix_free_axes(model, shapes)
    explicit.spell_out_erfc(model)
    draft = Draft(model)
    explicit.own_weights(draft)
    explicit.name_squeezed_axes(draft)
    explicit.write_out_padding(draft)
    fold_into_convolutions(draft, channels_last.to_one_dimension(draft))
    draft.finish()
    return model
