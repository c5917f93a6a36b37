"""A kit's files and its graph. None of this needs TensorRT or a GPU."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

import leanbeat
from leanbeat.base.errors import InputError
from leanbeat.compress.int8.scan import outputs
from leanbeat.deploy import verify
from leanbeat.deploy.tensorrt import pack
from leanbeat.deploy.tensorrt.symmetric import make_symmetric
from leanbeat.deploy.tensorrt.target import check
from leanbeat.deploy.tensorrt.target.files import Kit, Limits
from leanbeat.ecg.outputs import Classes, Labels, Values, of_parts
from leanbeat.train.checkpoint import fresh, save_checkpoint

RELEASED = Path(__file__).parents[2] / "fixtures/kit-1"


@pytest.fixture(autouse=True)
def bare_machine(no_gpu, install):
    install()


def test_without_tensorrt_the_kit_is_written_and_says_so(cli, export, small, small_onnx, splits):
    outcome = export(small_onnx, "--precision", "fp16")
    text = " ".join(outcome.out.split())
    assert outcome.status == 0 and "NOT BUILT" in text and "pip install tensorrt-rtx" in text
    beats, logits = Kit(Path("kit")).reference()
    np.testing.assert_array_equal(logits, leanbeat.load(small_onnx)(beats))
    assert not {b.tobytes() for b in beats} & {b.tobytes() for b in splits.test.windows}
    info = cli("info", "kit", "--json").json
    assert (info["kind"], info["precision"], info["built"]) == ("tensorrt", "fp16", False)
    assert info["card"]["classes"] == list(small.card.classes)


def test_a_new_kit_removes_the_plan_of_the_old(export, small_onnx):
    shutil.copytree(RELEASED, "kit")
    for name in ("model.plan", "results.json", "mine.txt"):
        Path("kit", name).write_text("old")
    assert export(small_onnx).status == 0
    names = {path.name for path in Path("kit").iterdir()}
    assert "mine.txt" in names and not names & {"model.plan", "plan.json", "results.json"}


def test_int8_that_does_not_verify_spares_its_sensitive_layers(cli):
    """The first layer subtracts two leads that share a large wave, which int8 cannot hold."""
    rng = np.random.default_rng(0)
    windows = rng.standard_normal((400, 2, 8), np.float32) / 20 + rng.uniform(-40, 40, (400, 1, 1))
    weights = {"lead.weight": [[[1], [-1]]], "head.weight": np.eye(8)[:, 1:2] * [-1, 1]}
    windows[:, 0, 1] = windows[:, 1, 1] + rng.choice([-0.1, 0.1], 400)
    nodes = [
        helper.make_node("Conv", ["x", "lead.weight"], ["c"], "lead"),
        helper.make_node("Flatten", ["c"], ["f"]),
        helper.make_node("Gemm", ["f", "head.weight"], ["y"], "head"),
    ]
    onnx.save(model_of(nodes, {k: np.float32(v) for k, v in weights.items()}, [2, 8]), "m.onnx")
    np.savez("w.npz", x=windows, y=(windows[:, 0, 1] > windows[:, 1, 1]).astype(int))
    options = ("--precision", "int8", "--data", "w.npz", "--json")
    outcome = cli("export", "m.onnx", "--to", "tensorrt", "--out", "kit", *options)
    assert "Going on with --keep-float auto" in outcome.err
    assert outcome.json["verification"]["passed"] and list(outcome.json["left_float"]) == ["lead"]


def test_only_random_weights_are_written_when_they_do_not_verify(
    export, small_card, small_onnx, monkeypatch
):
    monkeypatch.setattr(verify, "INT8_AGREEMENT", 1.01)
    monkeypatch.setattr("leanbeat.compress.quantize.ENOUGH_AGREEMENT", 0)
    monkeypatch.setattr("leanbeat.compress.quantize.CALIBRATION_BEATS", 20)
    monkeypatch.setattr("leanbeat.compress.quantize._PROBE_BEATS", 20)
    outcome = export(small_onnx, "--precision", "int8")
    assert outcome.status == 1 and "not written" in outcome.err and not Path("kit").exists()
    save_checkpoint(fresh(small_card), Path("m"))
    report = export("m", "--precision", "int8", "--json").json
    assert not report["verification"]["passed"] and "NOT VERIFIED" in report["warnings"][1]


def model_of(nodes, constants, shape):
    beats = helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, ["n", *shape])
    logits = helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, None)
    stored = [numpy_helper.from_array(np.asarray(v), name) for name, v in constants.items()]
    graph = helper.make_graph(nodes, "g", [beats], [logits], stored)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def quantised_product(zero, weight_zero=0):
    """3 x + 1, on a grid of a hundredth."""
    nodes = [
        helper.make_node("QuantizeLinear", "xsz", "q"),
        helper.make_node("DequantizeLinear", "qsz", "d"),
        helper.make_node("DequantizeLinear", "wtu", "W"),
        helper.make_node("DequantizeLinear", "bt", "B"),
        helper.make_node("Conv", "dWB", "y"),
    ]
    constants = {"s": np.float32(0.01), "z": zero, "t": np.float32(0.5), "b": np.int32([2])}
    return model_of(nodes, constants | {"w": np.int8([[[6]]]), "u": np.int8(weight_zero)}, [1, 1])


@pytest.mark.parametrize(
    ("zero", "least", "most"),
    [(np.uint8(0), 0, 2.55), (np.uint8(55), -2.02, 2), (np.int8(-128), 0, 2.55)],
)
def test_the_symmetric_grid_covers_the_range_and_keeps_a_folded_relu(zero, least, most):
    model, beats = quantised_product(zero), np.linspace(-3, 3, 99, dtype=np.float32)[:, None, None]
    make_symmetric(model)
    wanted = 3 * beats[:, 0].clip(least, most) + 1
    np.testing.assert_allclose(outputs(model, beats), wanted, atol=0.031)
    zeros = [numpy_helper.to_array(t) for t in model.graph.initializer if "zero" in t.name]
    assert [(point.dtype, point.item()) for point in zeros] == [(np.int8, 0)]


def test_int8_files_that_cannot_be_converted_are_refused_with_the_fix():
    dynamic = model_of([helper.make_node("DynamicQuantizeLinear", "x", "ysz")], {}, [1, 1])
    for model in (quantised_product(np.uint8(0), weight_zero=3), dynamic):
        with pytest.raises(InputError, match="export its float32 model with --precision int8"):
            make_symmetric(model)


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_the_kit_verifies_by_leanbeats_own_rule(export, small_onnx, precision):
    assert export(small_onnx, "--precision", precision).status == 0
    kit, source = Kit(Path("kit")), leanbeat.load(small_onnx)
    beats, logits = kit.reference()
    verdicts = []
    for spread in (0, 1e-3, 1e-1, 30, np.nan):
        shift = np.float32(spread) * np.float32([0, 1, 0, -1])
        wanted = verify.parity(logits, logits + shift, precision)
        found = check.parity(kit, lambda own, shift=shift: source(own) + shift)
        assert found == pytest.approx(wanted, abs=1e-5) and found["beats"] == len(beats)
        verdicts.append(found["passed"])
    assert verdicts[0] and not any(verdicts[-2:])


@pytest.mark.parametrize(
    "parts",
    [
        [Classes((3, 4), ("a", "b", "c"), 0)],
        [Classes((4, 3), ("a", "b", "c"), 1, probabilities=True)],
        [Classes((12,), ("no", "yes"), None)],
        [Labels((2, 6), ("a", "b"), 0, probabilities=True)],
        [Labels((4,), tuple("abcd")), Values((7,)), Classes((), ("no", "yes"), None)],
    ],
)
def test_the_kit_has_leanbeats_rule_for_every_kind_of_output(parts):
    rng, kit = np.random.default_rng(0), Kit(RELEASED)
    source = rng.standard_normal((200, 12), np.float32)
    beats = np.arange(200, dtype=np.float32).reshape(200, 1, 1)
    kit.parts, kit.output_size, kit.reference = (
        list(map(pack._part, parts)),
        12,
        lambda: (beats, source),
    )
    kit.limits = Limits(
        1, verify.INT8_AGREEMENT, verify.INT8_TYPICAL_ERROR, verify.INT8_VALUE_ERROR
    )
    verdicts = []
    for spread in (1e-4, 0.05, 1):
        rows = source + np.float32(spread) * rng.standard_normal(source.shape, np.float32)
        found = check.parity(kit, lambda own, rows=rows: rows[own.ravel().astype(int)])
        assert found == pytest.approx(verify.parity(source, rows, "int8", of_parts(parts)))
        verdicts.append(found["passed"])
    assert verdicts[0] and not verdicts[-1]


def test_a_kit_of_format_2_still_opens(cli):
    folder = RELEASED.with_name("kit-2")
    assert cli("info", folder, "--json").json["built"] is False
    kit = Kit(folder)
    assert (kit.inputs, kit.outputs) == ({"x": (16, 2), "rr": (3,)}, {"y": (4,), "rate": ()})
    assert check.parity(kit, leanbeat.load(folder / "model.onnx").rows)["error"] < 1e-6


def test_a_kit_of_format_1_still_opens(cli):
    info = cli("info", RELEASED, "--json").json
    assert (info["precision"], info["parameters"], info["built"]) == ("int8", 67, False)
    assert check.parity(Kit(RELEASED), leanbeat.load(RELEASED / "model.onnx"))["agreement"] == 1


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("kit.json", lambda text: text[:80], "kit.json is damaged"),
        ("kit.json", lambda text: b"[]", "kit.json is damaged"),
        ("kit.json", lambda text: text.replace(b'"format": 1', b'"format": 3'), "upgrade leanbeat"),
        ("kit.json", lambda text: text.replace(b"256", b"-1"), "kit.json is damaged"),
        ("model.onnx", lambda text: text[:-1], "model.onnx is damaged"),
        ("reference.npz", None, "reference.npz is missing"),
        ("plan.json", lambda text: json.dumps({"format": 1}).encode(), "plan.json is damaged"),
    ],
)
def test_a_damaged_kit_gets_one_message(cli, name, change, message):
    path = Path(shutil.copytree(RELEASED, "kit"), name)
    Path("kit/model.plan").touch()
    path.touch()
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    outcome = cli("info", "kit")
    assert outcome.status == 2 and message in outcome.err and outcome.err.count("\n") == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("export small --to tensorrt --out project", "is not a kit"),
        ("export small --to onnx --out o.onnx --batch 8", "use it with --to tensorrt"),
        ("export small --to tensorrt --out o --batch 0", "from 1 to 256"),
        ("export small --to tensorrt --out o --prefix p", "are for bundles: use --to native"),
        ("export small --to native --out o --precision all", "is for --to tensorrt"),
        ("export small --to tensorrt --out kit --precision all", "is a kit of one precision"),
        ("export small --to tensorrt --out project --precision all", "is not a kit"),
        ("export kit --to tensorrt --out o", "is a kit already"),
        ("export kit/model.onnx --to tensorrt --out kit", "would be lost"),
        ("info kit/kit.json", "give its folder"),
        ("quantize kit", "is int8 already"),
        ("bench kit", "CUDA finds no GPU"),
        ("bench small --device cuda", "or measure the CPU, with --device cpu"),
        ("bench small --engines tensorrt", "tensorrt needs --device cuda"),
        ("bench small --device cuda --engines native", "native needs --device cpu"),
        ("bench small --device cuda --threads 2", "--threads is for the CPU"),
    ],
)
def test_bad_input_is_named(cli, small_onnx, words, message):
    shutil.copy(small_onnx, "small")
    shutil.copytree(RELEASED, "kit")
    Path("project").mkdir()
    Path("project/run.py").write_text("mine")
    outcome = cli(*words.split())
    assert outcome.status == 2 and message in outcome.err and not outcome.out
    assert Path("project/run.py").read_text() == "mine"


def test_a_kits_graph_is_timed_on_the_cpu_only_when_asked(cli, monkeypatch):
    monkeypatch.setattr("leanbeat.bench.compare.peak_memory_bytes", lambda *arguments: None)
    options = ("--device", "cpu", "--engines", "onnxruntime", "--seconds", 0, "--json")
    [row] = cli("bench", RELEASED, *options).json["results"]
    assert (row["engine"], row["precision"]) == ("onnxruntime", "int8")
