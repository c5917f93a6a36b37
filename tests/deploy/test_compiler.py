import json

import numpy as np
import onnxruntime
import pytest

from deploy.graph import Graph
from deploy.native.bundle import write_bundle
from deploy.native.runtime.engine import KERNELS
from deploy.runners.native import NativeRunner, best_kernels
from ecg.errors import InputError


def compiled(graph, folder, kernels=None, packed_for="avx2"):
    write_bundle(Graph(graph.save(folder / "model.onnx")), folder, packed_for)
    return NativeRunner(folder, 1, kernels)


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
    for kernels in KERNELS[: KERNELS.index(best_kernels()) + 1]:
        logits = NativeRunner(folder, 1, kernels)(beats)
        np.testing.assert_allclose(logits, expected.reshape(len(beats), -1), 0, tolerance)


@pytest.mark.parametrize("packed_for", ["avx2", "avx512-vbmi"])
def test_random_graphs_give_onnx_runtimes_outputs(random_graph, tmp_path, packed_for):
    seen = set()
    for seed in range(390):
        assert_matches_onnx_runtime(random_graph(seed), tmp_path, packed_for)
        seen |= {(layer["kernel"], layer["output"][1]) for layer in layers(tmp_path)}
    tiles = {(kernel, min(64, 1 << (length - 1).bit_length())) for kernel, length in seen}
    assert tiles >= {
        (k, tile) for k in ("sparse", "dense", "blocks") for tile in (1, 2, 4, 8, 16, 32, 64)
    }
    assert tiles >= {("integer", tile) for tile in (8, 16, 32, 64)}
    assert {kernel for kernel, length in seen if length > 64} >= {"dense", "sparse", "integer"}
    assert packed_for == "avx2" or seen >= {("lookup", length) for length in range(1, 9)}


@pytest.mark.parametrize(("length", "kernel"), [(4, "lookup"), (40, "integer")])
@pytest.mark.parametrize("weight", [127, -128])
def test_integer_sums_round_to_nearest_and_never_saturate(
    builder, tmp_path, kernels, length, kernel, weight
):
    graph, weights = builder(200, length), np.zeros((3, 200, 1), np.int8)
    weights[:, ::4] = weight
    graph.quantised(np.uint8(0)).then("Conv", graph.node("DequantizeLinear", weights, 1.0))
    runner = compiled(graph, tmp_path, kernels, "avx512-vbmi")
    assert layers(tmp_path)[-1]["kernel"] == kernel
    for value, byte in ((1e30, 255), (-1e30, 0), (10.4 / 32, 10), (10.6 / 32, 11)):
        assert np.all(runner(np.full((1, 200, length), value)) == 50 * weight * byte / 32)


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
    logits = compiled(graph, tmp_path)(np.array([[[-3, 0.123, 3]]]))
    np.testing.assert_allclose(logits, [[-0.55, 0.123, 2]], rtol=1e-6)


@pytest.mark.parametrize(
    ("step", "named"),
    [
        (lambda g: g.then("Erf"), "the operator Erf"),
        (lambda g: g.then("Mul", "x"), "Mul of two computed tensors"),
        (lambda g: g.then("Add", np.ones(4)), "Add by a constant that varies along time"),
        (lambda g: g.then("ReduceMean", axes=[1]), "ReduceMean over another axis"),
        (lambda g: g.then("AveragePool", kernel_shape=[3], pads=[1, 1]), "AveragePool that"),
        (lambda g: g.then("MatMul", np.ones((4, 4))), "MatMul that"),
    ],
)
def test_what_cannot_be_compiled_is_refused_by_name(builder, tmp_path, step, named):
    with pytest.raises(InputError, match=f"cannot compile {named}.*ONNX Runtime"):
        compiled(step(builder(4, 4)), tmp_path)
