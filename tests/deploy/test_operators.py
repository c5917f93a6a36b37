"""Operators in many dimensions and layouts, against ONNX Runtime on a batch of several windows."""

import json
import math

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper

from leanbeat.base.errors import InputError
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.bundle import write_bundle
from leanbeat.deploy.native.lower import Uncompilable
from leanbeat.deploy.native.operators import OPERATORS
from leanbeat.deploy.runners.native import NativeRunner, supported_kernels
from measure import operators


@pytest.fixture
def shaped(builder):
    def make(*shape, seed=0, shuffled=False):
        """A graph whose tensor has this shape after the batch, and lies in memory in any order."""
        graph = builder(1, int(math.prod(shape)), seed)
        order = graph.rng.permutation(len(shape)) if shuffled else np.arange(len(shape))
        graph.opset = 19
        graph.then("Reshape", [0, *(shape[axis] for axis in order)])
        return graph.then("Transpose", perm=[0, *(1 + np.argsort(order)).tolist()])

    return make


def reference(path, beats):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    outputs = onnxruntime.InferenceSession(path, options).run(None, {"x": beats})
    return np.hstack([own.reshape(len(beats), -1) for own in outputs])


def assert_right(graph, folder, path=None, note=""):
    """Returns the kernels of its layers."""
    path, beats = path or graph.save(folder / "model.onnx"), graph.beats()
    write_bundle(Graph(path), folder, "avx2")
    expected = reference(path, beats)
    tolerance = 2e-5 * max(1, np.abs(expected).max())
    for kernels in supported_kernels():
        found = NativeRunner(folder, 1, kernels).rows(beats)
        np.testing.assert_allclose(found, expected, 0, tolerance, err_msg=note)
    return [own["kernel"] for own in json.loads((folder / "manifest.json").read_text())["layers"]]


def sliding(rng, rank, pool):
    """Attributes, and sides that the window fits in."""
    taps, strides = rng.integers(1, 5, rank), rng.choice([1, 1, 2, 3], rank)
    dilations = rng.choice([1, 1, 2], rank)
    options = {"kernel_shape": taps, "strides": strides, "dilations": dilations}
    if rng.random() < 0.3:
        mode = rng.choice(["SAME_UPPER", "SAME_LOWER", "VALID"])
        options |= {"auto_pad": str(mode), "dilations": dilations**0}
    else:
        options["pads"] = rng.integers(0, np.tile(taps + (not pool), 2))
    sides = (taps - 1) * dilations + rng.choice([1, 2, 5, 8, 20][: 6 - rank], rank)
    return {key: np.asarray(own).tolist() for key, own in options.items()}, sides.tolist()


def convolution(shaped, seed):
    rng = np.random.default_rng(seed)
    op, rows = ("Conv", "ConvTranspose")[seed % 2], rng.choice([1, 1, 3])
    (options, sides), groups = sliding(rng, rng.choice([1, 2, 2, 3]), False), rng.choice([1, 1, 2])
    graph = shaped(rows, 2 * groups, *sides, seed=seed, shuffled=seed % 3 == 0)
    weights = rng.normal(size=(3 * groups, 2, *options["kernel_shape"]))
    if op == "ConvTranspose":
        weights = rng.normal(size=(2 * groups, 3, *options["kernel_shape"]))
        if "pads" in options:
            options["pads"] = [pad // 2 for pad in options["pads"]]
            options["output_padding"] = rng.integers(options["strides"]).tolist()
    graph.then("Reshape", [-1, 2 * groups, *sides])
    graph.then(op, weights, rng.normal(size=3 * groups), group=int(groups), **options)
    return graph.then("LeakyRelu")


def pooling(shaped, seed):
    rng = np.random.default_rng(seed)
    options, sides = sliding(rng, rng.choice([1, 1, 2, 2, 3]), True)
    if seed % 2:
        options["count_include_pad"] = int(rng.integers(2))
    graph = shaped(3, *sides, seed=seed, shuffled=seed % 3 == 0)
    op = ("MaxPool", "AveragePool")[seed % 2]
    return graph.then(op, ceil_mode=int(rng.integers(2)), **options)


def resizing(shaped, seed):
    rng = np.random.default_rng(seed)
    sides = rng.choice([1, 3, 8, 23, 47], 1 + seed % 2).tolist()
    graph = shaped(3, *sides, seed=seed, shuffled=seed % 3 == 0)
    options = {
        "mode": graph.pick("nearest", "linear", *["cubic"] * (len(sides) == 2)),
        "nearest_mode": graph.pick("floor", "ceil", "round_prefer_floor", "round_prefer_ceil"),
        "coordinate_transformation_mode": graph.pick(
            "half_pixel",
            "half_pixel_symmetric",
            "pytorch_half_pixel",
            "align_corners",
            "asymmetric",
        ),
    }
    if graph.pick(True, False):
        scales = [graph.pick(1.0, 2.0, 4.0, 2.5, *[0.5] * (side > 1)) for side in sides]
        return graph.then("Resize", "", [1.0, 1.0, *scales], **options)
    batch = graph.node("Shape", graph.x, end=2)
    sizes = graph.node("Concat", batch, rng.integers(1, 70, len(sides)), axis=0)
    return graph.then("Resize", "", "", sizes, **options)


def product(shaped, seed):
    rng = np.random.default_rng(seed)
    sides = dict(zip("hijk", rng.choice([1, 2, 5, 9, 16, 35], 4).tolist(), strict=True))
    sides["h"] = min(3, sides["h"])
    first, second, result = ("".join(rng.permutation(list(own))) for own in ("hik", "hjk", "hij"))
    if seed % 3 == 0:
        first, second = "hik", "hkj"
    graph = shaped(*map(sides.get, first), seed=seed, shuffled=True)
    shape = [sides[label] if rng.random() < 0.7 or label != "h" else 1 for label in second]
    if seed % 2:
        other, batch = rng.normal(size=shape), ""
    else:
        places = rng.integers(math.prod(sides[label] for label in first), size=shape)
        other, batch = graph.node("Gather", graph.node("Flatten", "x"), places, axis=1), "b"
    if seed % 3 == 0:
        return graph.then("MatMul", other)
    return graph.then("Einsum", other, equation=f"b{first},{batch}{second}->b{result}")


def chain(shaped, seed):
    """Steps that work on whatever layout the steps before them left."""
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 2, 4, 6, 18], rng.integers(2, 4)).tolist()
    graph = shaped(*shape, seed=seed, shuffled=True)
    for how in rng.integers(11, size=6):
        at, before = int(rng.integers(len(shape))), graph.x
        if how == 0:
            order = rng.permutation(len(shape)).tolist()
            graph.then("Transpose", perm=[0, *(1 + axis for axis in order)])
            shape = [shape[axis] for axis in order]
        elif how == 1:
            if shape[at] % 2 == 0 and len(shape) < 4:
                shape[at : at + 1] = 2, shape[at] // 2
            else:
                shape[at : at + 2] = [math.prod(shape[at : at + 2])]
            graph.then("Reshape", [0, *shape])
        elif how == 2:
            graph.then(graph.pick("Softmax", "LogSoftmax"), axis=1 + at)
        elif how == 3:
            gain, bias = rng.normal(size=(2, *shape[at:]))
            graph.then("LayerNormalization", gain, bias, axis=1 + at, epsilon=0.1)
        elif how == 4:
            graph.then("MatMul", rng.normal(size=(shape[-1], 6)) / shape[-1] ** 0.5)
            shape[-1] = 6
        elif how == 5:
            sides = [graph.pick(1, side) for side in shape[at:]]
            graph.then(graph.pick("Add", "Mul", "Sub", "Max"), rng.normal(size=sides))
        elif how == 6:
            axes = rng.choice(len(shape), rng.integers(1, len(shape) + 1), replace=False)
            graph.then(graph.pick("ReduceMean", "ReduceMin", "ReduceL2"), 1 + axes)
            graph.then("Tanh").then("Mul", before)
        elif how == 7:
            graph.then("Tanh").then("Concat", before, axis=1 + at)
            shape[at] *= 2
        elif how == 8:
            graph.then("Slice", [shape[at] // 2], [99999], [1 + at])
            shape[at] -= shape[at] // 2
        elif how == 9:
            graph.then("Pad", [1, 1], 0.5, [1 + at], mode=graph.pick("constant", "edge"))
            shape[at] += 2
        else:
            graph.x = graph.node("Where", rng.random(shape[at:]) < 0.5, -2.0, graph.x)
    return graph


@pytest.mark.parametrize("count", [25, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", [convolution, pooling, resizing, product, chain])
def test_random_operators_give_onnx_runtimes_outputs(shaped, emptied, make, count):
    refused = []
    for seed in range(count, 2 * count):
        try:
            assert_right(make(shaped, seed), emptied(), note=f"seed {seed}")
        except Uncompilable as refusal:
            refused.append(refusal.what)
    assert len(refused) < count / 4
    assert [what for what in refused if "disagree" not in what and "length" not in what] == []


@pytest.mark.parametrize("opset", [11, 17, 22])
def test_no_window_of_a_pooling_starts_in_the_padding(builder, tmp_path, opset):
    graph = builder(2, 187)
    graph.opset = opset
    graph.then("MaxPool", kernel_shape=[2], strides=[2], pads=[1, 1], ceil_mode=1)
    assert_right(graph.then("GlobalAveragePool"), tmp_path)


def test_a_pooling_over_rows_too_long_for_a_dilation(shaped, tmp_path):
    graph = shaped(2, 5, 1100).then("MaxPool", kernel_shape=[3, 1], pads=[1, 0, 1, 0])
    assert_right(graph, tmp_path)


def test_gathering_by_pairs_of_indices(shaped, tmp_path):
    graph = shaped(3, 4, 5).then("Transpose", perm=[2, 1, 0, 3])
    graph.then("GatherND", [[[0, 2], [-1, 1]], [[2, -3], [3, 0]]])
    assert_right(graph.then("Transpose", perm=[2, 0, 1, 3]), tmp_path)


def test_attention_and_keras_layers_are_never_transposed(shaped, tmp_path):
    graph = shaped(8, 20)
    tokens = graph.then("Transpose", perm=[0, 2, 1]).x

    def heads(order):
        projected = graph.node("MatMul", tokens, graph.rng.normal(size=(8, 8)) / 3)
        return graph.node("Transpose", graph.node("Reshape", projected, [0, 20, 2, 4]), perm=order)

    graph.x = graph.node("MatMul", heads([0, 2, 1, 3]), heads([0, 2, 3, 1]))
    graph.then("Mul", 0.5).then("Softmax").then("MatMul", heads([0, 2, 1, 3]))
    graph.then("Transpose", perm=[0, 2, 1, 3]).then("Reshape", [0, 20, 8]).then("Add", tokens)
    graph.then("LayerNormalization", *graph.rng.normal(size=(2, 8)))
    graph.then("Unsqueeze", [1]).then("Transpose", perm=[0, 3, 1, 2])
    graph.then("Conv", graph.rng.normal(size=(5, 8, 1, 3))).then("Transpose", perm=[0, 2, 3, 1])
    graph.then("Flatten").then("MatMul", graph.rng.normal(size=(90, 4)))
    kernels = assert_right(graph, tmp_path)
    assert len(kernels) == 9
    assert [own for own in kernels if own in ("product", "softmax", "normalise", "moves")] == [
        *("product", "softmax", "product", "normalise")
    ]


def in_int8(graph, op, *shape, axis=0, **attributes):
    """Weights of -1, 0 and 1 keep every result on its grid, so that nothing is rounded."""
    weights = graph.rng.choice([-1, 0, 0, 0, 0, 1], shape).astype(np.int8)
    weights = graph.node("DequantizeLinear", weights, np.ones(shape[axis]), axis=axis)
    return graph.then(op, weights, **attributes).quantised(np.uint8(100))


@pytest.mark.parametrize("channels", [1, 3, 6, 20])
def test_planes_and_upsampling_stay_in_int8(shaped, tmp_path, channels):
    graph = shaped(2, 9, 12).quantised(np.uint8(120))
    in_int8(graph, "Conv", channels, 2, 3, 3, pads=[1, 1, 1, 1])
    graph.then("MaxPool", kernel_shape=[2, 2], strides=[2, 2])
    skip = graph.then("Neg").quantised(np.uint8(90)).x
    in_int8(graph, "Conv", channels, channels, 3, 3, pads=[1, 1, 1, 1], strides=[2, 2])
    graph.then("Resize", "", [1.0, 1.0, 2.0, 2.0]).then("Concat", skip, axis=1)
    graph.then("Pad", [2, 1], 0.5, [3]).quantised(np.uint8(110))
    in_int8(graph, "ConvTranspose", 2 * channels, 4, 2, 4, axis=1, strides=[2, 2])
    kernels = assert_right(in_int8(graph, "Conv", 2, 4, 1, 1), tmp_path)
    assert "int_copy" in kernels
    assert [own for own in kernels if not own.startswith("int_")] == ["quantise"]


def test_several_outputs_lie_back_to_back(shaped, tmp_path):
    graph = shaped(3, 10)
    names = [graph.node("Transpose", graph.x, perm=[0, 2, 1])]
    names.append(graph.then("ReduceMax", [1, 2], keepdims=0).x)
    model = onnx.load(path := graph.save(tmp_path / "model.onnx"))
    model.graph.output.insert(0, helper.make_tensor_value_info(names[0], TensorProto.FLOAT, None))
    onnx.save(model, path)
    assert Graph(path).outputs == {names[0]: (10, 3), names[1]: ()}
    assert_right(graph, tmp_path, path)


MIXING = {
    "mean": lambda g: g.then("Sub", g.node("ReduceMean", "x", axes=[0])),
    "mean of all": lambda g: g.then("Sub", g.node("ReduceMean", "x")),
    "softmax": lambda g: g.then("Softmax", axis=0),
    "log softmax": lambda g: g.then("LogSoftmax", axis=0),
    "layer norm": lambda g: g.then("LayerNormalization", [1.0], axis=0),
    "reversal": lambda g: g.then("Slice", [-1], [-99], [0], [-1]),
    "first": lambda g: g.then("Add", g.node("Gather", "x", [0])),
    "similarity": lambda g: g.then("Flatten").then("Gemm", g.x, transB=1),
    "outer sum": lambda g: g.then("ReduceMax", axes=[1]).then("Add", g.node("Squeeze", g.x, [1])),
    "reshape": lambda g: g.then("Transpose", perm=[1, 0, 2]).then("Reshape", [-1, 4, 4]),
    "sequence": lambda g: g.then("GRU", *np.ones((2, 1, 12, 4)), hidden_size=4),
    "size": lambda g: g.then("Div", g.node("Cast", g.node("Shape", "x", end=1), to=1)),
}


@pytest.mark.parametrize("name", MIXING)
def test_what_mixes_the_windows_of_a_batch_is_refused(builder, tmp_path, name):
    path = MIXING[name](builder(4, 4)).save(tmp_path / "model.onnx")
    with pytest.raises(Uncompilable, match="batch"):
        write_bundle(Graph(path), tmp_path, "avx2")


def test_inputs_with_batches_of_two_sizes_are_refused(builder, tmp_path):
    graph = builder(1, 4).then("Add", "rr")
    graph.others = {"rr": ()}
    model = onnx.load(path := graph.save(tmp_path / "model.onnx"))
    for value, size in zip(model.graph.input, (1, 4), strict=True):
        value.type.tensor_type.shape.dim[0].dim_value = size
    onnx.save(model, path)
    with pytest.raises(InputError, match="differ in their first axis"):
        Graph(path)


def test_a_small_file_cannot_ask_for_a_huge_tensor(builder, tmp_path):
    path = builder(1, 8).then("Resize", "", [1.0, 1.0, 1e11]).save(tmp_path / "model.onnx")
    with pytest.raises(Uncompilable, match="Resize whose output has more than"):
        write_bundle(Graph(path), tmp_path, "avx2")


def test_a_quantised_tensor_takes_its_range_from_output_dtype(builder, tmp_path):
    graph = builder(1, 64)
    graph.opset = 21
    graph.then("QuantizeLinear", 1 / 32, output_dtype=TensorProto.INT8)
    assert_right(graph.then("DequantizeLinear", 1 / 32), tmp_path)


def test_integers_are_not_taken_for_the_values_that_they_stand_for(builder, tmp_path):
    graph = builder(1, 8).then("QuantizeLinear", 0.1).then("Cast", to=TensorProto.FLOAT)
    with pytest.raises(Uncompilable, match="Cast on integers"):
        write_bundle(Graph(graph.save(tmp_path / "model.onnx")), tmp_path, "avx2")


def test_float8_weights_keep_their_fractions(builder, tmp_path):
    graph, kind = builder(4, 8), helper.tensor_dtype_to_np_dtype(TensorProto.FLOAT8E4M3FN)
    graph.opset = 19
    weights = graph.rng.normal(size=(3, 4, 2)).astype(kind)
    assert_right(graph.then("Conv", graph.node("DequantizeLinear", weights, 0.5)), tmp_path)
    assert Graph(tmp_path / "model.onnx").precision == "fp8"


def test_other_forms_of_int8_are_known_as_int8(builder, tmp_path):
    faked, zero = builder(4, 8), np.int8(0)
    weights = faked.node("QuantizeLinear", faked.rng.normal(size=(3, 8)), 0.05, zero)
    weights = faked.node("Transpose", faked.node("DequantizeLinear", weights, 0.05, zero))
    assert_right(faked.then("MatMul", weights), tmp_path)
    assert Graph(tmp_path / "model.onnx").precision == "int8"

    fused, grid = builder(4, 8), (0.1, np.uint8(128))
    fused.then("QuantizeLinear", *grid)
    fused.then("QLinearConv", *grid, np.ones((3, 4, 2), np.int8), 0.1, zero, *grid)
    graph = Graph(fused.then("DequantizeLinear", *grid).save(tmp_path / "fused.onnx"))
    assert (graph.precision, graph.parameters()) == ("int8", (24, 24))


@pytest.mark.slow
def test_none_of_onnxs_node_tests_is_wrong():
    cases = operators.cases()
    outcomes = {case.name: operators.outcome(case) for own in cases.values() for case in own}
    assert [name for name, own in outcomes.items() if own == "wrong"] == []
    tried = {op for op, own in cases.items() if any(outcomes[c.name] == "passed" for c in own)}
    # ONNX tests these only with inputs or outputs that are not float32.
    assert set(OPERATORS) - tried == {"Cast", "QuantizeLinear"}
