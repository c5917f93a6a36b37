"""Post-training int8 quantisation of an ONNX file, with ONNX Runtime's quantiser."""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli import run_as

    run_as("quantize")

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
from onnxruntime import quantization

from compress.recurrent import quantize_recurrent
from ecg.beats import Beats
from ecg.files import write_atomically
from ecg.progress import Progress, silent, tracked
from ecg.ragged import even_batches
from train.card import KEY, Card

CALIBRATION_BEATS = 512
# An activation's range is the mean of its ranges over batches this small. The range over all
# beats would be set by a few outliers, and leave the others only a few of the 256 levels.
_BATCH = 4
_OPERATORS = ["Conv", "Gemm", "MatMul", "Relu", "Add", "MaxPool"]


class _Batches(quantization.CalibrationDataReader):
    def __init__(self, name: str, windows: np.ndarray, progress: Progress) -> None:
        batches = tracked(list(even_batches(windows, _BATCH)), "calibrating", progress)
        self._feeds = ({name: windows[rows, :, :length]} for rows, length in batches)

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(self._feeds, None)


@contextmanager
def _no_advice() -> Iterator[None]:
    """The quantiser logs its tips on the root logger."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


def calibration_windows(train: Beats) -> np.ndarray:
    """As many of each class as of any other, so that rare beats' activations are in range."""
    classes = [label for label, count in enumerate(train.counts().values()) if count]
    each = max(1, CALIBRATION_BEATS // len(classes))
    windows = np.concatenate([train.having(label).spread(each).windows for label in classes])
    return np.random.default_rng(0).permutation(windows)


def quantize(
    source: Path, target: Path, card: Card, train: Beats, progress: Progress = silent
) -> None:
    """Weights become symmetric int8 per output channel, so zeros stay zero; activations uint8.

    The result is in QuantizeLinear/DequantizeLinear form.
    """
    windows = calibration_windows(train)
    with tempfile.TemporaryDirectory() as folder, _no_advice():
        prepared, result = Path(folder, "prepared.onnx"), Path(folder, "int8.onnx")
        quantization.quant_pre_process(source, prepared, skip_symbolic_shape=True)
        name = onnx.load(prepared).graph.input[0].name
        quantization.quantize_static(
            prepared,
            result,
            _Batches(name, windows, progress),
            quant_format=quantization.QuantFormat.QDQ,
            op_types_to_quantize=_OPERATORS,
            per_channel=True,
            activation_type=quantization.QuantType.QUInt8,
            weight_type=quantization.QuantType.QInt8,
            extra_options={"CalibMovingAverage": True},
        )
        model = onnx.load(result)
    quantize_recurrent(model.graph)
    card = card.after("quantize", beats=len(windows), data=train.source)
    card = replace(card, demonstration=card.demonstration or (train.simulated and card.trained))
    onnx.helper.set_model_props(model, {KEY: card.to_json()})
    write_atomically(target, model.SerializeToString())
