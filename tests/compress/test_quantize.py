import numpy as np

from compress import quantize
from deploy.graph import Graph, Quantised


def test_every_weight_is_int8_per_channel_and_the_zeros_stay(pruned_run):
    def weights(name):
        graph = Graph(pruned_run / name)
        return [graph.constants[n.input[1]] for n in graph.nodes if n.op_type in ("Conv", "Gemm")]

    for real, stored in zip(weights("model.onnx"), weights("model.int8.onnx"), strict=True):
        assert isinstance(stored, Quantised) and stored.values.dtype == np.int8
        assert stored.scale.size == len(real)
        assert np.all(np.abs(stored.real() - real) <= 0.501 * stored.scale)
        assert not stored.values[real == 0].any()


def test_calibration_draws_on_every_class(sides):
    drawn = {window.tobytes() for window in quantize.calibration_windows(sides.train)}
    labels = [y for x, y in zip(sides.train.windows, sides.train.labels) if x.tobytes() in drawn]  # noqa: B905
    assert np.bincount(labels).tolist() == [min(n, 128) for n in sides.train.counts().values()]
