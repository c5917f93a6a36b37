"""`tidy` changes the form of an ONNX file, and never its results."""

import math

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper

from leanbeat.base.errors import InputError
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.rewrite import runs_only_when_tidied, tidy


def run(model, beats):
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": beats})[0]


def loaded(graph, folder):
    return onnx.load(graph.save(folder / "model.onnx"))


def tidied(graph, folder):
    """Its operators, once its results are seen to be the same."""
    model, beats = loaded(graph, folder), graph.beats()
    expected = run(model, beats)
    np.testing.assert_allclose(run(tidy(model), beats), expected, 1e-4, 1e-4)
    return [node.op_type for node in model.graph.node]


def keras_layer(graph, op, *inputs, flat=1, **attributes):
    """On (batch, samples, channels), as tf2onnx writes it before its own optimisers."""
    graph.then("Unsqueeze", [flat]).then("Transpose", perm=[0, 3, 1, 2])
    graph.then(op, *inputs, **attributes)
    return graph.then("Transpose", perm=[0, 2, 3, 1]).then("Squeeze", [flat])


@pytest.mark.parametrize("leads", [1, 3])
@pytest.mark.parametrize("flat", [1, 2])
def test_a_keras_graph_becomes_one_dimensional(builder, tmp_path, leads, flat):
    graph = builder(32, leads)

    def pair(long, short=1):
        return [short, long] if flat == 1 else [long, short]

    def conv(inputs, outputs):
        weights = graph.rng.normal(size=(outputs, inputs, *pair(3)))
        keras_layer(graph, "Conv", weights, flat=flat, pads=pair(1, 0) * 2)
        for op in ("Add", "Mul", "Add"):  # its bias, and its batch norm
            graph.then(op, graph.rng.normal(size=outputs))
        return graph.then("Relu").x

    skip = conv(leads, 4)
    conv(4, 4)
    graph.then("Add", skip).then("Concat", skip, axis=-1)
    keras_layer(graph, "MaxPool", flat=flat, kernel_shape=pair(2), strides=pair(2))
    weights = graph.rng.normal(size=(8, 2, *pair(2)))
    keras_layer(graph, "ConvTranspose", weights, flat=flat, strides=pair(2))
    assert tidied(graph, tmp_path) == [
        *("Transpose", "Conv", "Relu", "Conv", "Relu", "Add", "Concat", "MaxPool"),
        *("ConvTranspose", "Transpose"),
    ]


def test_a_convolution_that_is_read_twice_keeps_its_own_result(builder, tmp_path):
    graph = builder(8, 2)
    raw = keras_layer(graph, "Conv", graph.rng.normal(size=(3, 2, 1, 3))).x
    graph.then("Mul", [1.0, 2.0, 3.0]).then("Sub", raw).then("Add", graph.rng.normal(size=(6, 1)))
    assert tidied(graph, tmp_path) == ["Transpose", "Conv", "Mul", "Sub", "Add", "Transpose"]


@pytest.mark.parametrize(("mode", "pads"), [("SAME_UPPER", [4, 5]), ("SAME_LOWER", [5, 4])])
def test_same_padding_with_a_dilation_runs(builder, tmp_path, mode, pads):
    same, explicit, weights = builder(2, 20), builder(2, 20), np.arange(24.0).reshape(3, 2, 4)
    same.then("Conv", weights, dilations=[3], auto_pad=mode)
    explicit.then("Conv", weights, dilations=[3], pads=pads)
    assert [runs_only_when_tidied(loaded(own, tmp_path)) for own in (same, explicit)] == [
        True,
        False,
    ]
    beats = same.beats()
    np.testing.assert_array_equal(
        run(tidy(loaded(same, tmp_path)), beats), run(loaded(explicit, tmp_path), beats)
    )


def test_the_erfc_of_keras_gelu_runs(builder, tmp_path):
    graph = builder(2, 8).then("Erfc")
    beats = graph.beats()
    found = run(tidy(loaded(graph, tmp_path)), beats)
    np.testing.assert_allclose(found, np.vectorize(math.erfc)(beats), atol=1e-6)


def test_a_bare_squeeze_leaves_the_batch_axis_of_one_window(builder, tmp_path):
    graph = builder(5, 8).then("GlobalAveragePool").then("Squeeze")
    model = tidy(loaded(graph.then("Gemm", np.ones((5, 4))), tmp_path))
    assert run(model, graph.beats(1)).shape == (1, 4)


def test_each_layer_gets_its_own_weights(builder, tmp_path):
    graph = builder(2, 12)
    shared = graph.node("Identity", graph.rng.normal(size=(2, 2, 3)))
    graph.then("Conv", shared).then("Conv", shared)
    assert tidied(graph, tmp_path) == ["Conv", "Conv"]
    model = tidy(loaded(graph, tmp_path))
    assert {n.input[1] for n in model.graph.node} == {t.name for t in model.graph.initializer}
    assert len(model.graph.initializer) == 2


def test_a_free_length_is_fixed_and_unused_opsets_go(builder, tmp_path):
    model = loaded(builder(2, "samples").then("GlobalAveragePool"), tmp_path)
    model.opset_import.append(helper.make_opsetid("ai.onnx.ml", 2))
    with pytest.raises(InputError, match=r"takes windows of shape \(2, 'any'\), not \(3, 40\)"):
        tidy(model, [(3, 40)])
    onnx.save(tidy(model, [(2, 40)]), tmp_path / "fixed.onnx")
    assert Graph(tmp_path / "fixed.onnx").input_shape == (2, 40)
    assert [own.domain for own in model.opset_import] == [""]
