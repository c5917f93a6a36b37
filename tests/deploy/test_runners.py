from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import onnxruntime
import pytest

import leanbeat
from leanbeat.base.errors import InputError
from leanbeat.base.files import cache_folder
from leanbeat.deploy.artefact import installed_engines, resolve
from leanbeat.deploy.native.runtime.engine import Engine
from leanbeat.deploy.verify import parity

ARTEFACTS = ["model.safetensors", "model.onnx", "model.int8.onnx", "native"]


@pytest.fixture(params=ARTEFACTS)
def runner(request, pruned_run):
    return leanbeat.load(pruned_run / request.param, threads=2)


def test_any_batch_size_and_layout_gives_the_same_logits(runner, splits):
    beats = splits.test.windows
    whole = runner(beats)
    assert whole.shape == (len(beats), 4) and whole.dtype == np.float32 and len(beats) > 256
    for count in (0, 1, 3):
        np.testing.assert_allclose(runner(beats[:count]), whole[:count], atol=1e-4)
    awkward = np.asfortranarray(beats.astype(np.float64))[::-1]
    np.testing.assert_allclose(runner(awkward), whole[::-1], atol=1e-4)


def test_wrong_beats_are_refused(runner):
    with pytest.raises(InputError, match=r"shape \(2, 128\): give \(batch, 1, 128\)"):
        runner(np.zeros((2, 128)))
    with pytest.raises(InputError, match="NaN"):
        runner(np.full((2, 1, 128), np.nan))


@pytest.mark.parametrize("engine", ["onnxruntime", "openvino", "litert", "native"])
def test_float32_engines_match_pytorch(cli, pruned_run, database, splits, engine):
    if engine not in installed_engines():
        pytest.skip(f"{engine} is not installed")
    to = "native" if engine == "native" else "onnx"
    assert cli("export", pruned_run, "--to", to, "--out", "engine", "--data", database).status == 0
    expected = leanbeat.load(pruned_run)(splits.test.windows)
    logits = resolve("engine").runner(engine=engine)(splits.test.windows)
    assert np.abs(logits - expected).max() <= 1e-4 * np.ptp(expected)


def test_one_native_engine_serves_several_threads(pruned_run, splits):
    native = leanbeat.load(pruned_run / "native")
    batches = np.array_split(splits.test.windows, 32)
    with ThreadPoolExecutor(4) as pool:
        together = np.concatenate(list(pool.map(native, batches)))
    assert np.array_equal(together, native(splits.test.windows))


@pytest.mark.parametrize("kept", [0, 10, 5000, -1])
def test_a_truncated_onnx_file_is_refused(cli, pruned_run, tmp_path, kept):
    (tmp_path / "cut.onnx").write_bytes((pruned_run / "model.onnx").read_bytes()[:kept])
    with pytest.raises(InputError, match="export it again"):
        leanbeat.load("cut.onnx")
    assert cli("info", "cut.onnx").status == 2


def test_an_onnx_file_from_elsewhere_works_with_a_free_or_a_fixed_batch(cli, builder):
    graph = builder(2, 16)
    graph.conv()
    graph.then("Flatten").save("own.onnx")
    assert (
        cli("export", "own.onnx", "--to", "native", "--out", "e", "--json").json["data"] == "noise"
    )
    assert len(cli("bench", "own.onnx", "e", "--seconds", 0, "--json").json["results"]) >= 2
    assert "does not say how its beats are cut" in cli("evaluate", "e").err

    model = onnx.load("own.onnx")
    model.graph.input[0].type.tensor_type.shape.dim[0].dim_value = 3
    onnx.save(model, "fixed.onnx")
    assert cli("export", "fixed.onnx", "--to", "native", "--out", "f").status == 0
    beats = graph.beats(7)
    for engine in installed_engines()[1:]:
        runner = resolve("f" if engine == "native" else "fixed.onnx").runner(1, engine)
        np.testing.assert_allclose(runner(beats), leanbeat.load("own.onnx")(beats), atol=1e-4)

    model.graph.input[0].type.tensor_type.shape.dim[2].dim_param = "samples"
    onnx.save(model, "free.onnx")
    with pytest.raises(InputError, match="other axes are fixed"):
        leanbeat.load("free.onnx")


def test_several_inputs_work_on_every_engine(cli, builder):
    graph = builder(2, 16)
    graph.others = {"rr": (3,), "earlier": (2, 16)}
    graph.then("Concat", "earlier", axis=1).then("Conv", graph.weights(5, 4, 16, density=1))
    graph.then("Flatten").then("Concat", "rr", axis=1).then("MatMul", graph.rng.random((8, 4)))
    graph.save("own.onnx")
    assert cli("export", "own.onnx", "--to", "native", "--out", "e").status == 0
    inputs = graph.beats(3), graph.rng.random((3, 3), np.float32), graph.beats(3)
    named = dict(zip(("x", "rr", "earlier"), inputs, strict=True))
    [expected] = onnxruntime.InferenceSession("own.onnx").run(None, named)
    runners = [resolve("own.onnx").runner(1, engine) for engine in installed_engines()[1:-1]]
    for runner in (*runners, leanbeat.load("e"), Engine("e", None, cache_folder() / "engine")):
        np.testing.assert_allclose(runner(*inputs), expected, atol=1e-4)
        with pytest.raises(ValueError, match="give a batch of each of"):
            runner(*inputs[:2])
    assert len(cli("bench", "own.onnx", "e", "--seconds", 0, "--json").json["results"]) >= 2
    refusal = cli("quantize", "own.onnx")
    assert refusal.status == 2 and "several inputs" in refusal.err


def test_several_inputs_are_quantised_from_windows_that_join_them(cli, builder):
    graph = builder(1, 16)
    graph.others = {"rr": (2,)}
    graph.then("Conv", graph.weights(4, 1, 16, density=1) / 50).then("Flatten")
    graph.then("Concat", "rr", axis=1).then("MatMul", np.eye(6)[:, 4:] + 0.01).save("own.onnx")
    labels = np.arange(400) % 2
    beats, rr = graph.beats(400), np.eye(2, dtype=np.float32)[labels]
    np.savez("joined.npz", x=np.hstack([beats[:, 0], rr]), y=labels)
    assert cli("quantize", "own.onnx", "--data", "joined.npz", "--out", "run").status == 0
    assert np.array_equal(leanbeat.load("run/native")(beats, rr).argmax(axis=1), labels)


def test_parity_fails_just_past_each_limit():
    source = np.tile([10.0, 0.0], (1000, 1))
    assert parity(source, source + 0.0009, "fp32")["passed"]
    assert not parity(source, source + 0.0011, "fp32")["passed"]
    assert parity(source, source + 0.09, "fp16")["passed"]
    assert not parity(source, source + 0.11, "fp16")["passed"]
    assert not parity(source, source * np.nan, "int8")["passed"]
    for flipped, passes in ((5, True), (6, False)):
        engine = np.concatenate([source[:flipped, ::-1], source[flipped:]])
        assert parity(source, engine, "int8")["passed"] == passes
