"""Post-training int8 quantisation of an ONNX file, with ONNX Runtime's quantiser."""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli.main import run_as

    run_as("quantize")

import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
from onnxruntime import quantization

from leanbeat.base.files import write_atomically
from leanbeat.base.progress import Progress, silent, tracked
from leanbeat.compress.int8 import graph_layers, scan
from leanbeat.compress.int8.recurrent import quantize_recurrent
from leanbeat.compress.settings import Int8
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import KEY, Card
from leanbeat.ecg.metrics.scores import agreement, decide

CALIBRATION_BEATS = 512
# An activation's range is the mean of its ranges over batches this small. The range over all
# beats would be set by a few outliers, and leave the others only a few of the 256 levels.
RANGE_BATCH = 4
# With the source's labels, on training beats. Verification asks for less, of other beats.
ENOUGH_AGREEMENT = 0.998
_PROBE_BEATS, _SCAN_BEATS = 4000, 128
_OPERATORS = ["Conv", "Gemm", "MatMul", "Relu", "Add", "MaxPool"]

Rewrite = Callable[[onnx.ModelProto], None]  # in place, into the form that an engine takes


class _Batches(quantization.CalibrationDataReader):
    def __init__(self, feeds: list[dict[str, np.ndarray]], progress: Progress) -> None:
        self._feeds = tracked(feeds, "calibrating", progress)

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
    return np.random.default_rng(0).permutation(train.balanced(CALIBRATION_BEATS).windows)


def _quantised(
    real: onnx.ModelProto,
    kept: Sequence[str],
    windows: np.ndarray,
    progress: Progress,
    rewrite: Rewrite | None,
) -> onnx.ModelProto:
    """`kept` names the nodes that stay in float32."""
    with tempfile.TemporaryDirectory() as folder, _no_advice():
        source, result = Path(folder, "real.onnx"), Path(folder, "int8.onnx")
        onnx.save(real, source)
        quantization.quantize_static(
            source,
            result,
            _Batches(scan.feeds(real, windows, RANGE_BATCH), progress),
            quant_format=quantization.QuantFormat.QDQ,
            op_types_to_quantize=_OPERATORS,
            nodes_to_exclude=graph_layers.with_followers(real.graph, kept),
            per_channel=True,
            activation_type=quantization.QuantType.QUInt8,
            weight_type=quantization.QuantType.QInt8,
            extra_options={"CalibMovingAverage": True},
        )
        model = onnx.load(result)
    quantize_recurrent(model.graph, kept)
    if rewrite is not None:
        rewrite(model)
    return model


def _sparing_the_sensitive(
    real: onnx.ModelProto,
    kept: list[str],
    card: Card,
    train: Beats,
    progress: Progress,
    rewrite: Rewrite | None,
) -> tuple[onnx.ModelProto, list[str]]:
    """The 0, 1, 2, 4... most harmed layers stay in float32, until the labels agree well enough.

    No more than half of them do; the choice that agrees best is then taken.
    """
    windows, probe = calibration_windows(train), train.spread(_PROBE_BEATS).windows

    def labels(model: onnx.ModelProto) -> np.ndarray:
        return decide(scan.outputs(model, probe), card.input.multi_label)

    wanted, best = labels(real), (_quantised(real, kept, windows, progress, rewrite), kept)
    best_share = agreement(wanted, labels(best[0]))
    if best_share < ENOUGH_AGREEMENT:
        ranked = scan.by_harm(real, best[0], windows[:_SCAN_BEATS], progress)
        ranked, count = [name for name in ranked if name not in kept], 1
        while best_share < ENOUGH_AGREEMENT and count <= (len(ranked) + 1) // 2:
            model = _quantised(real, kept + ranked[:count], windows, progress, rewrite)
            if (share := agreement(wanted, labels(model))) > best_share:
                best, best_share = (model, kept + ranked[:count]), share
            count *= 2
    return best


def prepared(source: Path) -> onnx.ModelProto:
    """With its constants folded and its shapes written out, as the quantiser wants it."""
    with tempfile.TemporaryDirectory() as folder, _no_advice():
        quantization.quant_pre_process(source, Path(folder, "m.onnx"), skip_symbolic_shape=True)
        return onnx.load(Path(folder, "m.onnx"))


def quantize(
    source: Path,
    target: Path,
    card: Card,
    train: Beats,
    progress: Progress = silent,
    int8: Int8 | None = None,
    rewrite: Rewrite | None = None,
) -> None:
    """Weights become symmetric int8 per output channel, so zeros stay zero; activations uint8.

    The result is in QuantizeLinear/DequantizeLinear form. A scan judges it as `rewrite` leaves it.
    """
    int8, real, windows = int8 or Int8(), prepared(source), calibration_windows(train)
    kept = graph_layers.matching(real.graph, int8.keep_float)
    if int8.scan:
        model, kept = _sparing_the_sensitive(real, kept, card, train, progress, rewrite)
    else:
        model = _quantised(real, kept, windows, progress, rewrite)
    names = graph_layers.weighted(real.graph)
    left = {names[node]: "it was asked for, or is sensitive" for node in kept}
    left |= dict.fromkeys(graph_layers.unquantisable(real.graph), "int8 does not cover its kind")
    card = card.after("quantize", beats=len(windows), data=train.source, left=left)
    card = replace(card, demonstration=card.demonstration or (train.simulated and card.trained))
    onnx.helper.set_model_props(model, {KEY: card.to_json()})
    write_atomically(target, model.SerializeToString())
