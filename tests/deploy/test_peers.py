"""The peers give ONNX Runtime's plain results, through the calls that benchmarks time."""

from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import numpy_helper

from leanbeat.deploy.artefact import installed_engines, resolve
from leanbeat.deploy.runners.peers import Unsupported
from leanbeat.train.recipes import WEIGHTS

FIXTURES = Path(__file__).parents[1] / "fixtures"
needs_litert = pytest.mark.skipif("litert" not in installed_engines(), reason="needs LiteRT")


@pytest.mark.parametrize("engine", ["onnxruntime", "openvino", "litert"])
def test_several_inputs_and_outputs_keep_their_shapes_bound_or_not(engine):
    if engine not in installed_engines():
        pytest.skip(f"{engine} is not installed")
    path, rng = FIXTURES / "kit-2/model.onnx", np.random.default_rng(0)
    runner = resolve(path).runner(1, engine)
    for count in (1, 1, 5):
        x, rr = rng.random((count, 16, 2), np.float32), rng.random((count, 3), np.float32)
        wanted = onnxruntime.InferenceSession(path).run(None, {"x": x, "rr": rr})
        for own, theirs in zip(runner(x, rr), wanted, strict=True):
            np.testing.assert_allclose(own, theirs, atol=1e-5, strict=True)
        call, joined = runner.bound(count), np.hstack([x.reshape(count, -1), rr])[:, None]
        rows = call(joined)
        call(joined + 1)  # which must not change what the first call gave
        np.testing.assert_allclose(rows, np.column_stack(wanted), atol=1e-5)


def save(body, shapes, int8=False):
    """`x` is (n, 4, 12), and the graph ends in `y`. `shapes` are those of its random constants."""
    head = '<ir_version: 9, opset_import: ["": 20]> g (float[n, 4, 12] x) => (y)'
    model, rng = onnx.parser.parse_model(f"{head} {{ {body} }}"), np.random.default_rng(0)
    for name, own in shapes.items():
        values = np.array(own) if isinstance(own, list) else rng.normal(0, 0.4, own)
        values = np.abs(values) + 0.5 if name == "positive" else values
        values = values.astype(np.float32) if values.dtype == float else values
        model.graph.initializer.append(numpy_helper.from_array(values, name))
    onnx.save(onnx.shape_inference.infer_shapes(model), "m.onnx")
    if int8:
        from onnxruntime import quantization

        feeds = iter([{"x": rng.standard_normal((64, 4, 12), np.float32)}])
        reader = type("Reader", (), {"get_next": lambda _: next(feeds, None)})()
        kinds = ["Conv", "ConvTranspose", "Gemm", "MatMul", "Relu", "Add", "MaxPool"]
        options = {"activation_type": quantization.QuantType.QUInt8, "op_types_to_quantize": kinds}
        quantization.quantize_static("m.onnx", "m.onnx", reader, per_channel=True, **options)
    return Path("m.onnx")


LAST = "c = Conv(x, k) "  # after which the channels lie last: (n, 6, 10)
GRAPHS = {
    "padded stride": ("c = Conv<strides=[2], pads=[2, 2]>(x, w, b) y = Relu(c)", {"w": (6, 4, 5)}),
    "causal": ("y = Conv<dilations=[3], pads=[6, 0]>(x, k, b)", {}),
    "same lower": ('y = Conv<auto_pad="SAME_LOWER">(x, w)', {"w": (6, 4, 4)}),
    "depthwise": ("y = Conv<group=4, pads=[1, 1]>(x, w)", {"w": (8, 1, 3)}),
    "grouped": ("y = Conv<group=2>(x, w, b)", {"w": (6, 2, 3)}),
    "2-D": (
        "u = Unsqueeze(x, one) c = Conv<pads=[1, 0, 1, 2], strides=[1, 2]>(u, w, b) "
        "y = MaxPool<kernel_shape=[2, 3], strides=[2, 1]>(c)",
        {"w": (6, 1, 3, 3)},
    ),
    "transposed": ("y = ConvTranspose<strides=[2], pads=[1, 1]>(x, w, b)", {"w": (4, 6, 4)}),
    "max pool": (LAST + "y = MaxPool<kernel_shape=[3], strides=[2], pads=[1, 1]>(c)", {}),
    "ceil mode": (LAST + "y = MaxPool<kernel_shape=[3], strides=[3], ceil_mode=1>(c)", {}),
    "mean pool": (LAST + "y = AveragePool<kernel_shape=[3], pads=[1, 1]>(c)", {}),
    "counted zeros": ("y = AveragePool<kernel_shape=[3], pads=[1, 1], count_include_pad=1>(x)", {}),
    "residual": (
        LAST + "o = BatchNormalization(c, b, b, b, positive) r = Relu(o) d = Conv(r, w) "
        "s = Add(d, c) y = ReduceMean<keepdims=0>(s, two)",
        {"w": (6, 6, 1), "positive": (6,)},
    ),
    "flattened": (LAST + "f = Flatten(c) y = Gemm<transB=1>(f, w, b)", {"w": (6, 60)}),
    "reshaped": (LAST + "y = Reshape(c, to)", {"to": [-1, 4, 15]}),
    "gate": (
        LAST + "g = GlobalMaxPool(c) s = Sigmoid(g) m = Mul(c, s) y = Sub(w, m)",
        {"w": (10,)},
    ),
    "cut and joined": (
        LAST + "p, q = Split<axis=1, num_outputs=2>(c) j = Concat<axis=2>(q, p) "
        "s = Slice(j, one, end, two, two) y = Pad(s, pads)",
        {"end": [-1], "pads": [0, 1, 0, 0, 0, 2]},
    ),
    "last step": (LAST + "g = Gather<axis=2>(c, end) y = Squeeze(g, two)", {"end": [-1]}),
    "attention": (
        LAST + "t = Transpose<perm=[0, 2, 1]>(c) q = MatMul(t, w) a = Add(q, b) s = MatMul(a, c) "
        "p = Softmax<axis=1>(s) v = MatMul(p, t) y = LayerNormalization(v, b, b)",
        {"w": (6, 6)},
    ),
    "resized": (LAST + 'y = Resize<mode="linear">(c, , by)', {"by": [1.0, 1.0, 2.0]}),
    "functions": (
        "g = Gelu(x) r = LeakyRelu<alpha=0.3>(g) c = Clip(r, , top) y = Tanh(c)",
        {"top": ()},
    ),
}


@needs_litert
@pytest.mark.parametrize("int8", [False, True])
@pytest.mark.parametrize("name", GRAPHS)
def test_litert_gives_the_graphs_values(cli, name, int8):
    body, shapes = GRAPHS[name]
    usual = {"k": (6, 4, 3), "b": (6,), "one": [1], "two": [2]}
    path = save(body, usual | shapes, int8)
    beats = np.random.default_rng(1).standard_normal((5, 4, 12), np.float32)
    wanted, runner = resolve(path).runner()(beats), resolve(path).runner(1, "litert")
    for found in (runner(beats), np.concatenate([runner(beat[None]) for beat in beats])):
        errors = np.abs(found - wanted) / np.ptp(wanted)
        assert found.shape == wanted.shape
        assert errors.max() < (0.02 if int8 else 1e-5) and errors.mean() < 1e-3


@needs_litert
@pytest.mark.parametrize(
    "path", [WEIGHTS / "beatnet.int8.onnx", FIXTURES / "format-1/model.int8.onnx"]
)
def test_litert_runs_int8_models_in_integers_and_wholly_in_xnnpack(path):
    graph = resolve(path).graph
    interpreter = resolve(path).runner(1, "litert").bound(1).interpreter
    operators = interpreter._get_ops_details()
    weighted = [own for own in operators if own["op_name"] in ("CONV_2D", "FULLY_CONNECTED")]
    assert len(weighted) == sum(node.op_type in ("Conv", "Gemm") for node in graph.nodes)
    assert all(own["operand_types"][0] == np.int8 for own in weighted[:-1])
    [delegate] = [own for own in operators if own["op_name"] == "DELEGATE"]
    assert interpreter.get_input_details()[0]["index"] in delegate["inputs"]
    assert interpreter.get_output_details()[0]["index"] in delegate["outputs"]


@needs_litert
@pytest.mark.parametrize("scale", [1e-12, 1e-5, 1e4])
def test_litert_takes_layers_whose_scales_lie_far_apart(cli, scale):
    """As pruning leaves them: a channel of zeros, and a layer whose output has all but died."""
    rounded = "q{0} = QuantizeLinear({0}, {1}, zero) d{0} = DequantizeLinear(q{0}, {1}, zero) "
    body = (
        rounded.format("x", "step") + "w = DequantizeLinear<axis=0>(bytes, steps) c = Conv(dx, w) "
    )
    body += rounded.format("c", "odd") + "s = Add(dc, dx) " + rounded.format("s", "step")
    constants = {"step": [0.05], "odd": [scale], "steps": [1.0, 0.01, 1e-14, 0.01]}
    model = onnx.load(save(body + "y = Identity(ds)", constants))
    weights = np.int8(np.diag([0, 100, 100, -100]))[:, :, None]
    for name, values in (("bytes", weights), ("zero", np.uint8([128]))):
        model.graph.initializer.append(numpy_helper.from_array(values, name))
    onnx.save(model, "m.onnx")
    beats = np.random.default_rng(1).standard_normal((5, 4, 12), np.float32)
    wanted = np.clip(np.round(beats / 0.05), -128, 127) * 0.05
    convolved = np.round(wanted * np.array([0, 1, 1e-12, -1])[:, None] / scale)
    wanted += np.clip(convolved, -128, 127) * scale
    np.testing.assert_allclose(resolve("m.onnx").runner(1, "litert")(beats), wanted, atol=0.051)


@needs_litert
def test_what_litert_cannot_take_is_named_and_left_out(cli, monkeypatch):
    monkeypatch.setattr("leanbeat.bench.compare.peak_memory_bytes", lambda *arguments: None)
    path = save("y = Erf(x)", {})
    with pytest.raises(Unsupported, match="Erf is not converted"):
        resolve(path).runner(1, "litert")
    report = cli("bench", path, "--engines", "litert,onnxruntime", "--seconds", 0, "--json").json
    assert [row["engine"] for row in report["results"]] == ["onnxruntime"]
    assert "Not measured on LiteRT" in str(report["notes"])
