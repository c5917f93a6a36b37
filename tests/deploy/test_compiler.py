import json

import numpy as np
import onnxruntime
import pytest
import torch

from leanbeat.base.errors import InputError
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.bundle import write_bundle
from leanbeat.deploy.native.floats.choice import DENSE
from leanbeat.deploy.native.packing.pack import INTEGER_OPS, OPS
from leanbeat.deploy.native.runtime.engine import KERNELS
from leanbeat.deploy.runners.native import NativeRunner, supported_kernels


def compiled(graph, folder, packed_for="avx2"):
    write_bundle(Graph(graph.save(folder / "model.onnx")), folder, packed_for)
    return NativeRunner(folder, 1)


def layers(folder):
    return json.loads((folder / "manifest.json").read_text())["layers"]


def assert_matches_onnx_runtime(graph, folder, packed_for="avx2"):
    """On every set of kernels that this CPU has."""
    compiled(graph, folder, packed_for=packed_for)
    beats = graph.beats()
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    [expected] = onnxruntime.InferenceSession(folder / "model.onnx", options).run(
        None, {"x": beats}
    )
    tolerance = 2e-5 * max(1, np.abs(expected).max())
    for kernels in supported_kernels():
        logits = NativeRunner(folder, 1, kernels).rows(beats)
        np.testing.assert_allclose(logits, expected.reshape(len(beats), -1), 0, tolerance)


@pytest.mark.slow
def test_random_graphs_give_onnx_runtimes_outputs_in_any_layout(random_graph, any_layout, emptied):
    seen = set()
    for seed in range(400):
        assert_matches_onnx_runtime(random_graph(seed), folder := emptied())
        seen |= {(layer["kernel"], layer["output"][1]) for layer in layers(folder)}
    assert {kernel for kernel, _ in seen} - set(INTEGER_OPS) == set(OPS) - set(INTEGER_OPS) - {
        "sizes"
    }
    tiles = {(kernel, min(64, 1 << (length - 1).bit_length())) for kernel, length in seen}
    anywhere = ("sparse", "blocks", *DENSE)
    assert tiles >= {(kernel, tile) for kernel in anywhere for tile in (1, 2, 4, 8, 16, 32, 64)}
    assert {kernel for kernel, length in seen if length > 64} >= set(anywhere)


@pytest.mark.parametrize("packed_for", KERNELS)
def test_random_graphs_give_them_as_packed_for_each_cpu(random_graph, emptied, packed_for):
    for seed in range(25):
        assert_matches_onnx_runtime(random_graph(1000 + seed), emptied(), packed_for)


@pytest.mark.parametrize(
    "op", ["Sigmoid", "Tanh", "Erf", "Elu", "Softplus", "Mish", "Gelu", "Softmax", "LogSoftmax"]
)
def test_functions_hold_at_extreme_values(builder, tmp_path, op):
    sizes = np.concatenate([[0], 10.0 ** np.arange(-38, 38), np.linspace(0, 100, 400)])
    beats = np.stack([sizes, -sizes, sizes[::-1]], axis=1)[None].astype(np.float32)
    graph = builder(*beats.shape[1:])
    graph.opset = 20
    compiled(graph.then(op), tmp_path)
    function = (
        torch.erf
        if op == "Erf"
        else getattr(torch.nn.functional, op.lower().replace("logs", "log_s"))
    )
    expected = function(torch.from_numpy(beats).double(), **({"dim": -1} if "max" in op else {}))
    for kernels in supported_kernels():
        found = NativeRunner(tmp_path, 1, kernels)(beats)
        np.testing.assert_allclose(found.ravel(), expected.ravel(), 2e-6, 1e-6)


@pytest.mark.parametrize(
    ("channels", "length", "kernel"), [(1500, 100, "sparse"), (30_000, 3, "dense")]
)
def test_a_layer_too_wide_for_short_indices_is_still_right(
    builder, tmp_path, channels, length, kernel
):
    graph = builder(channels, length)
    graph.then("Conv", graph.weights(9, channels, 3, density=0.05), pads=[1, 1])
    assert_matches_onnx_runtime(graph, tmp_path)
    assert layers(tmp_path)[0]["kernel"] == kernel


@pytest.mark.parametrize("mode", ["SAME_UPPER", "SAME_LOWER", "VALID"])
def test_automatic_padding(builder, tmp_path, mode):
    graph = builder(2, 11)
    graph.then("Conv", graph.weights(3, 2, 4, density=1), auto_pad=mode, strides=[2])
    graph.then("MaxPool", kernel_shape=[3], strides=[2], ceil_mode=1)
    graph.then("ReduceMean", axes=[-1], keepdims=0).then("MatMul", graph.rng.normal(size=(3, 2)))
    assert_matches_onnx_runtime(graph, tmp_path)


def test_a_residual_block_becomes_one_layer_without_its_dead_taps(builder, tmp_path):
    graph = builder(16, 2)
    graph.then("Conv", graph.rng.normal(size=(16, 16, 17)), pads=[8, 8])
    graph.then("BatchNormalization", *graph.rng.uniform(0.5, 1, (4, 16))).then("Relu")
    graph.then("Add", "x").then("Relu")
    assert_matches_onnx_runtime(graph, tmp_path)
    assert [layer["multiply_adds"] for layer in layers(tmp_path)] == [16 * 16 * 3 * 2]


def test_quantised_activations_are_held_to_their_range(builder, tmp_path):
    graph, grid = builder(1, 3), (0.01, np.uint8(55))
    graph.then("QuantizeLinear", *grid).then("DequantizeLinear", *grid)
    logits = compiled(graph, tmp_path).rows(np.array([[[-3, 0.123, 3]]]))
    np.testing.assert_allclose(logits, [[-0.55, 0.123, 2]], rtol=1e-6)


@pytest.mark.parametrize(
    ("step", "named"),
    [
        (lambda g: g.then("Sin"), "the operator Sin"),
        (lambda g: g.then("Conv", "x"), "Conv whose input 1 is not a constant"),
        (lambda g: g.then("Pow", 1.7), "Pow to another exponent"),
        (lambda g: g.then("Gather", [9, 0], axis=1), "Gather whose indices are out of range"),
        (lambda g: g.then("Cast", to=7), "Cast to another type"),
        (lambda g: g.then("LSTM", *np.ones((2, 1, 16, 4)), hidden_size=4, clip=1.0), "LSTM with"),
    ],
)
def test_what_cannot_be_compiled_is_refused_by_name(builder, tmp_path, step, named):
    with pytest.raises(InputError, match=f"cannot compile {named}.*ONNX Runtime"):
        compiled(step(builder(4, 4)), tmp_path)
