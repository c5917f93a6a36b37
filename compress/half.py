"""Float16 weights and arithmetic, for GPUs. The inputs and the outputs stay float32."""

from __future__ import annotations

import warnings
from pathlib import Path

import onnx
from onnxruntime.transformers.float16 import convert_float_to_float16
from onnxruntime.transformers.onnx_model import OnnxModel

from leanbeat.base.files import write_atomically
from leanbeat.ecg.card import KEY, Card


def to_float16(source: Path, target: Path, card: Card | None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each weight that is too small for float16
        model = convert_float_to_float16(onnx.load(source), keep_io_types=True)
    OnnxModel.graph_topological_sort(model.graph, is_deterministic=True)  # it adds its casts last
    if card is not None:
        onnx.helper.set_model_props(model, {KEY: card.after("float16").to_json()})
    write_atomically(target, model.SerializeToString())
