"""The runner, the kit's script and `bench --device cuda`, on the mocks of mocks.py.

Nothing here runs on a GPU, and no time here is a measurement: test_hardware.py has those tests.
"""

import contextlib
import gc
import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import leanbeat
from leanbeat.base.errors import LeanbeatError
from leanbeat.deploy.runners import ort_cuda, pytorch_cuda
from leanbeat.deploy.tensorrt.target import script

RELEASED = Path(__file__).parents[2] / "fixtures/kit-1"


@pytest.fixture
def kit(mock_gpu, cli):
    """With a mock plan."""
    shutil.copytree(RELEASED, "kit")
    assert script.main(Path("kit"), ["--seconds", "0"]) == 0
    return Path("kit")


def given(api, member):
    return [arguments for _, name, arguments in api.used if name == member]


def test_an_export_verifies_its_plan_where_there_is_a_gpu(
    mock_gpu, cli, export, small_onnx, database
):
    report = export(small_onnx, "--batch", 8, "--json").json
    assert report["built"] and report["run"] and report["plan"]["verification"]["passed"]
    assert report["plan"]["gpu"]["name"] == "Mock GPU" and report["reason"] is None
    assert given(mock_gpu.api, "set_shape") == [("beats", (1, 1, 128), (8, 1, 128), (256, 1, 128))]
    assert given(mock_gpu.api, "clear_flag") == [("TF32",)] and not given(mock_gpu.api, "set_flag")
    assert "RUN and verified on Mock GPU" in cli("info", "kit").out
    scores = [cli("evaluate", m, "--data", database, "--json").json for m in ("kit", small_onnx)]
    assert scores[0]["confusion"] == scores[1]["confusion"]


@pytest.mark.parametrize(
    ("fault", "value", "message"), [("offset", 1.0, "needs 1e-04"), ("builds", False, "of tactics")]
)
def test_a_plan_that_fails_is_not_kept(mock_gpu, export, small_onnx, fault, value, message):
    setattr(mock_gpu.api, fault, value)
    outcome = export(small_onnx)
    assert outcome.status == 1 and message in outcome.err
    assert script.main(Path("kit"), []) == 1
    assert not {"model.plan", "results.json"} & {path.name for path in Path("kit").iterdir()}


def test_an_untrained_plan_that_fails_is_timed_and_marked(mock_gpu, cli):
    manifest = Path(shutil.copytree(RELEASED, "kit"), "kit.json")
    logits = np.load("kit/reference.npz")["logits"]
    mock_gpu.api.offset = np.float32([0.9 * np.ptp(logits), 0, 0])
    assert script.main(Path("kit"), ["--seconds", "0"]) == 1
    manifest.write_text(manifest.read_text().replace('"trained": true', '"trained": false'))
    assert script.main(Path("kit"), ["--seconds", "0"]) == 0
    assert "RUN but NOT VERIFIED" in cli("info", "kit").out
    for source in ("kit", "kit/results.json"):
        assert "NOT VERIFIED: the plan only" in cli("bench", source, "--seconds", 0).out


@pytest.mark.parametrize("capturable", [True, False])
def test_the_runner_replays_a_graph_while_the_shape_stays(mock_gpu, kit, capturable):
    gc.collect()
    mock_gpu.api.capturable = capturable
    mock_gpu.calls.clear()
    (kit / "leanbeat_kit").mkdir()
    for name in ("run.py", "leanbeat_kit/__init__.py"):
        (kit / name).write_text("raise SystemExit('the code of the kit was run')")
    runner, source = leanbeat.load(kit), leanbeat.load(kit / "model.onnx")
    rng, counts = np.random.default_rng(0), (1, 1, 1, 1, 300, 0, 5, 5, 5)
    beats = [rng.standard_normal((n, *runner.input_shape), np.float32) for n in counts]
    for own, logits in zip(beats, list(map(runner, beats)), strict=True):
        np.testing.assert_allclose(logits, source(own), atol=1e-5)
    assert mock_gpu.calls.count("cudaGraphLaunch") == (3 + 2) * capturable
    assert mock_gpu.calls.count("cudaStreamBeginCapture") == (2 if capturable else 1)
    assert mock_gpu.calls.count("cudaMallocHost") == 4  # they grow once
    with pytest.raises(ValueError, match=r"give \(batch, 1, 16\)"):
        runner(np.zeros((1, 1, 17)))
    del runner
    gc.collect()
    assert not mock_gpu.live


def test_the_plan_of_spp_net_takes_any_length(mock_gpu, export, monkeypatch):
    monkeypatch.setattr("leanbeat.pipeline.engines.VERIFIED_BEATS", 30)
    assert export("spp-net", "--json").json["run"]
    runner, source = leanbeat.load("kit"), leanbeat.load("spp-net")
    for samples in (32, 301, 4096):
        beats = np.random.default_rng(0).random((3, 1, samples), np.float32)
        np.testing.assert_allclose(runner(beats), source(beats), atol=1e-3)
    with pytest.raises(ValueError, match="32 to 4096"):
        runner(np.zeros((1, 1, 4097)))
    assert script.main(Path("kit"), ["--seconds", "0"]) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda gpu: gpu.use("tensorrt", "10.3.0"), "for TensorRT 11.0.0, and this is 10.3.0"),
        (lambda gpu: gpu.use("tensorrt_rtx", "1.7"), "TensorRT is not installed"),
        (lambda gpu: setattr(gpu, "name", b"Orin"), "for Mock GPU .* this is Orin"),
        (lambda gpu: setattr(gpu, "capability", (8, 7)), r"8\.6.* this is .*8\.7"),
        (lambda gpu: Path("kit/model.plan").write_text("x"), "model.plan is damaged"),
        (lambda gpu: Path("kit/model.plan").unlink(), "has no plan yet"),
    ],
)
def test_a_plan_for_another_machine_is_refused_until_it_is_rebuilt(mock_gpu, kit, change, message):
    change(mock_gpu)
    with pytest.raises(ValueError, match=message):
        leanbeat.load(kit)
    assert script.main(kit, ["--seconds", "0"]) == 0
    assert leanbeat.load(kit).input_shape == (1, 16)


def test_a_plan_that_was_built_without_a_gpu_is_verified_at_load(mock_gpu, export, small_onnx):
    api, mock_gpu.count = mock_gpu.use("tensorrt_rtx", "1.7"), 0
    assert export(small_onnx, "--json").json["run"] is False
    mock_gpu.count, api.offset = 1, 1.0
    with pytest.raises(LeanbeatError, match="on this GPU the plan only is within"):
        leanbeat.load("kit")
    api.offset = 0.0
    assert leanbeat.load("kit").session.cuda_graph
    assert ("CudaGraphStrategy", "WHOLE_GRAPH_CAPTURE", None) in api.used
    assert "cudaStreamBeginCapture" not in mock_gpu.calls and not given(api, "set_timing_cache")
    for mock_gpu.capability in ((7, 5), (8, 0), (8, 7), (9, 0), (10, 0)):
        with pytest.raises(ValueError, match=r"capabilities 8\.6, 8\.9, 12\.0, and this is"):
            leanbeat.load("kit")


def test_one_script_times_every_precision_and_goes_on_past_one_that_fails(
    mock_gpu, export, small_onnx, cli, monkeypatch, capsys
):
    monkeypatch.setattr("leanbeat.deploy.tensorrt.target.timing.BATCH", 4)
    outcome = export(small_onnx, "--precision", "all")
    text = " ".join(outcome.out.split())
    assert outcome.status == 0 and text.count("builds no") == 2 and "1 in int8, 1 in fp16" in text
    assert script.main(Path("kit"), ["--seconds", "0"]) == 0
    capsys.readouterr()
    rows = cli("bench", "kit/results.json", "--json").json["results"]
    assert [(r["precision"], r["verification"]["passed"]) for r in rows] == [
        (precision, True) for precision in ("fp32", "fp16", "int8")
    ]
    assert rows[-1]["layer_precisions"] == {"int8": 1, "fp16": 1}

    api, mock_gpu.capability = mock_gpu.use("tensorrt_rtx", "1.7"), (7, 5)
    assert script.main(Path("kit"), ["--seconds", "0"]) == 1
    assert "export with --precision fp16" in capsys.readouterr().err
    assert given(api, "set_compute_capability") == [("SM75", 0)]  # the others were never tried
    report = json.loads(Path("kit/results.json").read_text())
    assert [row["precision"] for row in report["results"]] == ["fp16"]
    assert sum("Not measured in" in note for note in report["notes"]) == 2


def test_several_inputs_and_outputs_keep_their_own_shapes(mock_gpu, cli):
    graph = RELEASED.with_name("kit-2") / "model.onnx"
    assert cli("export", graph, "--to", "tensorrt", "--out", "kit", "--json").json["run"]
    assert given(mock_gpu.api, "set_shape") == [
        ("x", (1, 16, 2), (1, 16, 2), (256, 16, 2)),
        ("rr", (1, 3), (1, 3), (256, 3)),
    ]
    rng, runner = np.random.default_rng(0), leanbeat.load("kit")
    for count in (1, 5, 5, 300):
        feeds = {
            "x": rng.random((count, 16, 2), np.float32),
            "rr": rng.random((count, 3), np.float32),
        }
        wanted = onnxruntime.InferenceSession(graph).run(None, feeds)
        for own, theirs in zip(runner(*feeds.values()), wanted, strict=True):
            np.testing.assert_allclose(own, theirs, atol=1e-5, strict=True)
    assert script.main(Path("kit"), ["--seconds", "0"]) == 0


@pytest.mark.parametrize("version", ["8.5.2.2", "8.6.2"])
def test_tensorrt_8_is_told_the_precision_by_a_flag(mock_gpu, cli, version):
    api = mock_gpu.use("tensorrt", version)
    assert script.main(Path(shutil.copytree(RELEASED, "kit")), ["--seconds", "0"]) == 0
    members = {member for _, member, _ in api.used}
    assert given(api, "set_flag") == [("INT8",)] and "EXPLICIT_BATCH" in members
    assert "STRONGLY_TYPED" not in members
    assert ("engine_host_code_allowed" in members) == version.startswith("8.6")


def test_the_timing_cache_is_used_again_unless_it_is_damaged(mock_gpu, kit):
    [cache] = kit.glob("timing-*.cache")
    assert script.main(kit, ["--seconds", "0"]) == 0 and cache.read_bytes() == b"timed "
    assert script.main(kit, ["--seconds", "0", "--rebuild"]) == 0
    assert cache.read_bytes() == b"timed timed "
    cache.write_bytes(b"damaged")
    assert script.main(kit, ["--seconds", "0", "--rebuild"]) == 0
    assert cache.read_bytes() == b"timed "


def test_the_events_enclose_the_copies_or_not_and_the_results_merge(kit, cli):
    [row] = json.loads((kit / "results.json").read_text())["results"]
    assert (row["latency_us"], row["latency_no_copy_us"], row["cuda_graph"]) == (60, 40, True)
    assert row["beats_per_s_no_copy"] == pytest.approx(256 / 40e-6)
    rows = cli(
        "bench", kit / "results.json", RELEASED.with_name("format-1") / "report.json", "--json"
    )
    assert [row["machine"][:8] for row in rows.json["results"][:2]] == ["Mock GPU", "AMD EPYC"]
    [own] = cli("bench", kit, "--seconds", 0, "--json").json["results"]
    assert row.items() <= (own | {key: row[key] for key in ("model", "verification")}).items()


@pytest.fixture
def peers_on_the_mock(mock_gpu, monkeypatch):
    """PyTorch and ONNX Runtime work on the mock's memory, which is the host's, in their turn."""
    monkeypatch.setattr(ort_cuda, "_PROVIDER", "CPUExecutionProvider")
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: None)

    class WithoutOverflow(onnxruntime.SessionOptions):
        """A GPU's int8 sums do not saturate, and those of a CPU without VNNI would."""

        def __init__(self):
            super().__init__()
            self.add_session_config_entry("session.x64quantprecision", "1")

    monkeypatch.setattr(onnxruntime, "SessionOptions", WithoutOverflow)
    monkeypatch.setattr(torch.cuda, "stream", contextlib.nullcontext)
    monkeypatch.setattr(torch.cuda, "ExternalStream", int)
    monkeypatch.setattr(torch.cuda, "synchronize", lambda: None)
    monkeypatch.setattr(pytorch_cuda, "check_build", lambda: None)
    at = mock_gpu.floats_at
    monkeypatch.setattr(pytorch_cuda, "_tensor_at", lambda *place: torch.from_numpy(at(*place)))
    for module, session in ((ort_cuda, "_OrtSession"), (pytorch_cuda, "_TorchSession")):
        kind = getattr(module, session)

        def queued(self, now=kind.enqueue):
            mock_gpu.put("launches", lambda: now(self))

        monkeypatch.setattr(module, "_DEVICE", "cpu")
        monkeypatch.setattr(kind, "enqueue", queued)


def test_bench_puts_the_three_engines_side_by_side(
    peers_on_the_mock, cli, pruned_run, database, monkeypatch
):
    monkeypatch.setattr("leanbeat.deploy.tensorrt.target.timing.BATCH", 4)
    options = ("--device", "cuda", "--seconds", 0, "--data", database, "--csv", "b.csv", "--json")
    report = cli("bench", pruned_run, *options).json
    assert [(r["engine"], r["precision"], r["latency_no_copy_us"]) for r in report["results"]] == [
        ("pytorch", "fp32", 100),
        *(("onnxruntime", precision, 100) for precision in ("fp32", "int8")),
        *(("tensorrt", precision, 40) for precision in ("fp32", "int8")),
    ]
    assert [row["speedup"] for row in report["results"]] == [1, 1, 1, 2, 2]
    assert all(row["verification"]["passed"] for row in report["results"])
    assert min(row["accuracy"] for row in report["results"]) > 0.8
    assert report["hardware"]["versions"]["tensorrt"] == "11.0.0"
    assert "Mock GPU" in Path("b.csv").read_text()
    assert report["warnings"] == [f"{pruned_run}: {ort_cuda.PARTLY_ON_CPU}"]


def test_no_engine_falls_back_to_the_cpu(mock_gpu, cli, small_path, install, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CPUExecutionProvider"])
    monkeypatch.setattr("leanbeat.deploy.tensorrt.target.timing.BATCH", 4)
    words = ("bench", RELEASED / "model.onnx", "--device", "cuda", "--seconds", 0, "--no-accuracy")
    text = " ".join(cli(*words).out.split())
    assert "no copies, median" in text and "TensorRT 11.0.0, by CUDA events" in text
    assert "Not measured on pytorch" in text and "Not measured on onnxruntime" in text
    for engine, fix in (("pytorch", "sees no CUDA device"), ("onnxruntime", "onnxruntime-gpu")):
        outcome = cli(*words, "--engines", engine)
        assert outcome.status == 2 and fix in outcome.err
    install()
    assert "no engine can use the GPU" in cli(*words).err


@pytest.mark.filterwarnings("ignore:Specified provider")
def test_a_cuda_provider_that_does_not_start_is_an_error(mock_gpu, monkeypatch):
    if "CUDAExecutionProvider" in onnxruntime.get_available_providers():
        pytest.skip("needs an ONNX Runtime that has no CUDA provider")
    monkeypatch.setattr(ort_cuda, "check_provider", lambda: None)
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: None)
    with pytest.raises(ValueError, match="would run on the CPU"):
        ort_cuda.OrtCudaRunner(RELEASED / "model.onnx", None)
