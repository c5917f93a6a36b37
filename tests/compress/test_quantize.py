import numpy as np

from compress import quantize
from deploy.graph import Graph, Quantised


def test_every_weight_is_int8_per_channel_and_the_zeros_stay(pruned_run):
    def weights(name):
        graph = Graph(pruned_run / name)
        weighted = (node for node in graph.nodes if node.op_type in ("Conv", "Gemm"))
        return {node.name: graph.constants[node.input[1]] for node in weighted}

    quantised = weights("model.int8.onnx")
    for name, real in weights("model.onnx").items():
        stored = quantised[name]
        assert isinstance(stored, Quantised) and stored.values.dtype == np.int8
        assert stored.scale.size == len(real)
        assert np.all(np.abs(stored.real() - real) <= 0.501 * stored.scale)
        assert not stored.values[real == 0].any()


def test_calibration_draws_on_every_class(sides):
    drawn = {window.tobytes() for window in quantize.calibration_windows(sides.train)}
    labels = [y for x, y in zip(sides.train.windows, sides.train.labels) if x.tobytes() in drawn]  # noqa: B905
    assert np.bincount(labels).tolist() == [min(n, 128) for n in sides.train.counts().values()]
