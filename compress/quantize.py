"""Post-training int8 quantisation of an ONNX file, with ONNX Runtime's quantiser."""

from __future__ import annotations

if __name__ == "__main__":
    from leanbeat.cli.main import run_as

    run_as("quantize")

import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import onnx
from onnxruntime import quantization

from leanbeat.base.files import write_atomically
from leanbeat.base.progress import Progress, silent, tracked
from leanbeat.compress.int8 import exact, graph_layers, scan
from leanbeat.compress.int8.recurrent import quantize_recurrent
from leanbeat.compress.settings import Int8
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.card import KEY, Card
from leanbeat.ecg.outputs import Output

CALIBRATION_BEATS = 512
# An activation's range is the mean of its ranges over batches this small. The range over all
# beats would be set by a few outliers, and leave the others only a few of the 256 levels. Smaller
# batches clip the rare classes. On validation beats, this size keeps the probabilities nearest.
RANGE_BATCH = 8
# With the source's labels, on training beats. Verification asks for less, of other beats.
ENOUGH_AGREEMENT = 0.998
_PROBE_BEATS, _SCAN_BEATS = 4000, 128
_OPERATORS = [*graph_layers.PRODUCTS, "Relu", "Add", "MaxPool", "Resize"]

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


def _labelled_by(real: onnx.ModelProto, output: Output, train: Beats) -> Beats:
    """With what the model says of them, so that calibration can cover its rare answers."""
    some = train.spread(_PROBE_BEATS)
    labels = output.decide(scan.outputs(real, some.windows))
    return replace(some, labels=labels, labelled_for=output, has_labels=True)


def _drop_unused_opsets(model: onnx.ModelProto) -> None:
    """ONNX Runtime lists all that it knows, and other runtimes refuse those that they do not."""
    used = {"", "ai.onnx", *(node.domain for node in model.graph.node)}
    for opset in [own for own in model.opset_import if own.domain not in used]:
        model.opset_import.remove(opset)


@dataclass(frozen=True)
class _Quantiser:
    real: onnx.ModelProto
    windows: np.ndarray  # to calibrate on
    output: Output
    progress: Progress
    rewrite: Rewrite | None
    whole_ranges: bool = False  # or else the mean of their ranges: see RANGE_BATCH

    def __call__(self, kept: Sequence[str]) -> onnx.ModelProto:
        """`kept` names the nodes that stay in float32."""
        unrounded = exact.exact_nodes(self.real.graph)
        batch = scan.BATCH // 8 if self.whole_ranges else RANGE_BATCH
        with tempfile.TemporaryDirectory() as folder, _no_advice():
            source, result = Path(folder, "real.onnx"), Path(folder, "int8.onnx")
            onnx.save(self.real, source)
            quantization.quantize_static(
                source,
                result,
                _Batches(scan.feeds(self.real, self.windows, batch), self.progress),
                quant_format=quantization.QuantFormat.QDQ,
                op_types_to_quantize=_OPERATORS,
                nodes_to_exclude=[*graph_layers.with_followers(self.real.graph, kept), *unrounded],
                per_channel=True,
                activation_type=quantization.QuantType.QUInt8,
                weight_type=quantization.QuantType.QInt8,
                extra_options={"CalibMovingAverage": not self.whole_ranges},
            )
            model = onnx.load(result)
        quantize_recurrent(model.graph, kept)
        exact.unround(model.graph, unrounded)
        _drop_unused_opsets(model)
        if self.rewrite is not None:
            self.rewrite(model)
        return model

    def with_better_ranges(self, kept: Sequence[str]) -> tuple[_Quantiser, onnx.ModelProto]:
        """Whichever ranges keep the outputs nearer. A regressor's must hold its rarest values."""
        wanted = scan.outputs(self.real, self.windows)

        def distance(trial: tuple[_Quantiser, onnx.ModelProto]) -> float:
            return scan.distance(scan.outputs(trial[1], self.windows), wanted, self.output)

        both = (replace(self, whole_ranges=whole) for whole in (False, True))
        return min(((own, own(kept)) for own in both), key=distance)


def _sparing_the_sensitive(
    quantiser: _Quantiser, first: onnx.ModelProto, kept: list[str], probe: np.ndarray
) -> tuple[onnx.ModelProto, list[str]]:
    """The 0, 1, 2, 4... most harmed layers stay in float32, until the outputs agree well enough.

    No more than half of them do; the choice that agrees best is then taken.
    """
    real, output = quantiser.real, quantiser.output
    wanted, best = scan.outputs(real, probe), (first, kept)
    best_share = output.agreement(scan.outputs(first, probe), wanted)
    if best_share < ENOUGH_AGREEMENT:
        few = quantiser.windows[:_SCAN_BEATS]
        ranked = scan.by_harm(real, first, few, output, quantiser.progress)
        ranked, count = [name for name in ranked if name not in kept], 1
        while best_share < ENOUGH_AGREEMENT and count <= (len(ranked) + 1) // 2:
            model = quantiser(kept + ranked[:count])
            if (share := output.agreement(scan.outputs(model, probe), wanted)) > best_share:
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

    The result is in QuantizeLinear/DequantizeLinear form, and its outputs are not rounded. A scan
    judges it as `rewrite` leaves it.
    """
    int8, real = int8 or Int8(), prepared(source)
    kept = graph_layers.matching(real.graph, int8.keep_float)
    windows = calibration_windows(
        train if train.has_labels else _labelled_by(real, card.output, train)
    )
    quantiser = _Quantiser(real, windows, card.output, progress, rewrite)
    if card.foreign:
        quantiser, model = quantiser.with_better_ranges(kept)
    else:
        model = quantiser(kept)
    if int8.scan:
        probe = train.spread(_PROBE_BEATS).windows
        model, kept = _sparing_the_sensitive(quantiser, model, kept, probe)
    names = graph_layers.weighted(real.graph)
    left = {names[node]: "it was asked for, or is sensitive" for node in kept}
    left |= dict.fromkeys(graph_layers.unquantisable(real.graph), "int8 does not cover its kind")
    records = card.new_records(train)
    card = card.after("quantize", beats=len(windows), data=train.source, left=left, **records)
    card = replace(card, demonstration=card.demonstration or (train.simulated and card.trained))
    onnx.helper.set_model_props(model, {KEY: card.to_json()})
    write_atomically(target, model.SerializeToString())
