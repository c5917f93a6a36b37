"""Quantised graphs, which the compiler turns into layers of integers."""

import json
import multiprocessing

import numpy as np
import onnxruntime
import pytest

from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.bundle import write_bundle
from leanbeat.deploy.native.integer import blocks, lines
from leanbeat.deploy.native.packing.pack import INTEGER_OPS
from leanbeat.deploy.runners.native import NativeRunner, supported_kernels

LAYOUTS = {
    "dense": blocks.dense,
    "wide": lambda conv: blocks.sparse(conv, blocks.WIDE, by_count=False),
    "narrow": lambda conv: blocks.sparse(conv, blocks.NARROW, by_count=True),
    "lines": lines.lines,
}


def compiled(graph, folder, packed_for="avx2"):
    """The manifest's layers."""
    write_bundle(Graph(graph.save(folder / "model.onnx")), folder, packed_for)
    return json.loads((folder / "manifest.json").read_text())["layers"]


def kernels_of(layers):
    return [layer["kernel"] for layer in layers]


def on_every_set(folder, beats):
    """What they all give, bit for bit."""
    first, *others = (NativeRunner(folder, 1, own)(beats) for own in supported_kernels())
    for other in others:
        np.testing.assert_array_equal(other, first)
    return first.reshape(len(beats), -1)


def by_definition(folder, beats):
    """ONNX Runtime, node by node and so in floats."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(folder / "model.onnx", options)
    return session.run(None, {"x": beats})[0].reshape(len(beats), -1)


def grid(graph, scale, zero):
    return graph.then("QuantizeLinear", scale, zero).then("DequantizeLinear", scale, zero)


def int8(graph, weights, scale=1.0):
    return graph.node("DequantizeLinear", np.asarray(weights, np.int8), scale)


def test_random_graphs_run_in_integers_and_round_as_onnx_does(integer_graph, any_layout, emptied):
    seen, errors = set(), []
    for seed in range(120):
        graph, folder = integer_graph(seed), emptied()
        kernels, beats = kernels_of(compiled(graph, folder)), graph.beats(19) / 2
        if graph.nodes[-1].op_type in ("Conv", "Gemm"):  # or the last few may work on floats
            assert set(kernels) <= set(INTEGER_OPS) - {"dequantise"}, seed
        steps = np.abs(on_every_set(folder, beats) - by_definition(folder, beats)) / graph.STEP
        assert steps.max() < 5 and steps.mean() < 0.5, seed
        seen.update(kernels)
        errors.append(steps.mean())
    assert seen >= set(INTEGER_OPS) and np.median(errors) < 0.05


@pytest.mark.parametrize("ends_in_floats", [False, True])
@pytest.mark.parametrize(
    ("taps", "stride", "dilation"), [(1, 1, 1), (3, 2, 1), (4, 1, 5), (5, 3, 1)]
)
def test_layers_with_a_few_weights_give_the_bits_of_plain_c(
    builder, emptied, taps, stride, dilation, ends_in_floats
):
    for rows in (1, 3, 9, 16):
        graph, folder = grid(builder(3, 75, rows), 1 / 32, np.uint8(120)), emptied()
        weights = int8(graph, graph.rng.integers(-127, 128, (rows, 3, taps)), 1 / 256)
        graph.then("Conv", weights, strides=[stride], dilations=[dilation], pads=[2, 1])
        if not ends_in_floats:
            grid(graph, 1 / 16, np.uint8(128)).then("MaxPool", kernel_shape=[2])
        assert "int_dense" in kernels_of(compiled(graph, folder))
        beats = graph.beats()
        assert np.abs(on_every_set(folder, beats) - by_definition(folder, beats)).max() < 1.01 / 16


def test_every_layout_and_every_size_of_batch_gives_the_same_bits(integer_graph, emptied):
    for seed in range(12):
        graph, results = integer_graph(500 + seed), []
        beats = graph.beats(27)
        for packed_for in ("portable", "avx2"):
            compiled(graph, folder := emptied(), packed_for)
            runner = NativeRunner(folder, 1)
            results += [runner(beats), np.concatenate([runner(beat[None]) for beat in beats])]
        assert len(np.unique(results, axis=0)) == 1


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("weight", [127, -127, -128])
def test_sums_never_saturate_and_results_round_to_nearest(
    builder, tmp_path, monkeypatch, layout, weight
):
    choose = "leanbeat.deploy.native.integer.choice.choose"
    monkeypatch.setattr(choose, lambda conv, kernels: LAYOUTS[layout](conv))
    graph, weights, step = builder(200, 45), np.zeros((3, 200, 1)), 449.0
    weights[:, :50] = weight
    graph.quantised(np.uint8(0)).then("Conv", int8(graph, weights))
    compiled(grid(graph, step, np.int8(0)).then("MaxPool", kernel_shape=[2]), tmp_path)
    for value, byte in ((1e30, 255), (-1e30, 0), (10.4 / 32, 10), (10.6 / 32, 11), (6.0, 192)):
        found = on_every_set(tmp_path, np.full((9, 200, 45), value))
        assert np.all(found == round(50 * weight * byte / 32 / step) * step)


@pytest.mark.parametrize("large", [0, 0.003, 0.02, 0.5])
@pytest.mark.parametrize(("channels", "length"), [(7, 1), (50, 3), (33, 70)])
def test_dense_sums_are_exact_however_many_inputs_are_large(
    builder, tmp_path, large, channels, length
):
    graph = grid(builder(channels, length), 1.0, np.uint8(0))
    weights = graph.rng.choice([-128, -127, 126, 127], (37, channels, 5))
    compiled(graph.then("Conv", int8(graph, weights), pads=[2, 2]), tmp_path)
    beats = graph.rng.integers(0, 129, (21, channels, length)).astype(np.float32)
    beats[graph.rng.random(beats.shape) < large] = 255
    padded = np.pad(beats.astype(np.int64), ((0, 0), (0, 0), (2, 2)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, 5, axis=2)
    expected = np.einsum("bctk,rck->brt", windows, weights).reshape(len(beats), -1)
    np.testing.assert_array_equal(on_every_set(tmp_path, beats), expected)
    np.testing.assert_array_equal(on_every_set(tmp_path, beats[:1]), expected[:1])


@pytest.mark.parametrize("scale", [1e-12, 1e-7, 1e-3, 0.3, 7.0, 1e4])
def test_a_channel_of_any_scale_keeps_its_value(builder, tmp_path, scale):
    graph = builder(4, 9).quantised(np.uint8(128))
    weights = graph.rng.integers(-2, 3, (2, 4, 1)).astype(np.int8)
    weights = graph.node("DequantizeLinear", weights, np.array([scale, 0.1]), axis=0)
    graph.then("Conv", weights, np.array([0.7, -0.4])).quantised(np.uint8(128))
    compiled(graph.then("MaxPool", kernel_shape=[2]), tmp_path)
    beats = graph.beats(50) / 8 // (1 / 32) / 32
    assert np.abs(on_every_set(tmp_path, beats) - by_definition(tmp_path, beats)).max() <= 1 / 32


def test_an_output_that_is_not_quantised_is_not_clipped(builder, tmp_path):
    graph = builder(4, 1).quantised(np.uint8(0))
    graph.then("Flatten").then("MatMul", int8(graph, np.full((4, 2), [100, -100]), 1e3))
    assert kernels_of(compiled(graph, tmp_path)) == ["quantise", "int_dense"]
    assert on_every_set(tmp_path, np.full((1, 4, 1), 7.0)).tolist() == [[2.8e6, -2.8e6]]


@pytest.mark.parametrize(
    ("density", "length", "groups", "wanted"),
    [
        (1, 64, 1, "int_dense"),
        (0.05, 64, 1, "int_lines"),
        (0.1, 2, 1, "int_sparse"),
        (1, 64, 128, "int_depthwise"),
    ],
)
def test_the_kernel_suits_the_layer(builder, tmp_path, density, length, groups, wanted):
    graph = builder(128, length).quantised(np.uint8(0))
    weights = graph.rng.integers(-127, 128, (128, 128 // groups, 3))
    weights *= graph.rng.random(weights.shape) < density
    graph.then("Conv", int8(graph, weights, 1e-3), pads=[1, 1], group=groups)
    graph.quantised(np.uint8(9)).then("MaxPool", kernel_shape=[2])
    assert kernels_of(compiled(graph, tmp_path))[1] == wanted


def test_int8_needs_a_quarter_of_the_scratch_that_floats_do(builder, tmp_path):
    graph = builder(16, 512).quantised(np.uint8(0))
    for _ in range(3):
        graph.then("Conv", int8(graph, graph.rng.integers(1, 9, (16, 16, 3)), 0.01), pads=[1, 1])
        graph.quantised(np.uint8(0))
    compiled(graph.then("GlobalMaxPool"), tmp_path)
    scratch = json.loads((tmp_path / "manifest.json").read_text())["scratch_bytes"]
    assert scratch < 1.05 * 2 * 16 * 512


@pytest.mark.parametrize("quantised", [False, True])
@pytest.mark.parametrize(("pad", "left"), [(0, 12), (1, 16)])
def test_channels_without_weights_are_removed(builder, tmp_path, quantised, pad, left):
    """A constant channel stays before a layer that pads, unless it is zero."""
    graph = builder(3, 20).quantised(np.uint8(128))
    first, second = (graph.rng.integers(1, 9, shape) for shape in ((24, 3, 1), (5, 24, 3)))
    first[:8], second[:, 20:] = 0, 0
    graph.then("Conv", int8(graph, first, 1 / 29), np.repeat([-1.0, 0.5, 0.25], [4, 4, 16]))
    graph.then("Relu")
    if quantised:
        graph.quantised(np.uint8(0))
    graph.then("MaxPool", kernel_shape=[2]).then("Conv", int8(graph, second), pads=[pad, pad])
    assert compiled(graph, tmp_path)[-1]["input"] == [left, 19]
    beats = graph.beats()
    np.testing.assert_allclose(
        NativeRunner(tmp_path, 1)(beats).reshape(3, -1), by_definition(tmp_path, beats), 1e-5
    )


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_runner_with_threads_works_in_a_forked_child(integer_graph, tmp_path):
    compiled(graph := integer_graph(0), tmp_path)
    runner, beats, fork = (
        NativeRunner(tmp_path, 2),
        graph.beats(8),
        multiprocessing.get_context("fork"),
    )
    for _ in range(20):  # until both threads have started
        expected = runner(beats)
    reading, writing = fork.Pipe(duplex=False)
    child = fork.Process(target=lambda: writing.send(runner(beats)))
    child.start()
    try:
        assert reading.poll(30), "the child hangs"
        np.testing.assert_array_equal(reading.recv(), expected)
    finally:
        child.kill()
        child.join()
