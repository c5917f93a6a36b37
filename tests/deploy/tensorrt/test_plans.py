"""Real engines, built by TensorRT for RTX without a GPU. None of them is run."""

import contextlib
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from onnx import helper, numpy_helper
from torch import nn

import leanbeat
from leanbeat.compress.pruning.patterns import two_of_four
from leanbeat.deploy.artefact import resolve
from leanbeat.deploy.tensorrt.target.build import build_plan
from leanbeat.deploy.tensorrt.target.errors import Failure
from leanbeat.deploy.tensorrt.target.files import Kit
from leanbeat.deploy.tensorrt.target.library import library
from leanbeat.train.checkpoint import fresh, save_checkpoint
from leanbeat.train.recipes import MODELS

pytestmark = pytest.mark.slow

SMALL = {
    "hprnet": {"width": 0.04, "depth": 2},
    "hprnet-published": {"width": 0.04, "depth": 2},
    "resnet18": {"width": 0.25},
    "pdc-bilstm": {"width": 0.25},
    "mrr": {"width": 0.02, "folds": 1, "rounds": 3, "channels": "se-resnet"},
}


def own_onnx(path, batch=None):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv1d(2, 4, 5, 4), nn.ReLU(), nn.Flatten(), nn.Linear(60, 3))
    names = {"input_names": ["x"], "output_names": ["y"]}
    free = {} if batch else {"x": {0: "n"}, "y": {0: "n"}}
    example = (torch.zeros(batch or 2, 2, 64),)
    torch.onnx.export(network, example, path, **names, dynamic_axes=free, dynamo=False)
    return path


@pytest.mark.parametrize("name", MODELS)
def test_every_model_builds_an_engine_in_each_precision(rtx, export, name, monkeypatch):
    monkeypatch.setattr("leanbeat.pipeline.engines.VERIFIED_BEATS", 20)
    monkeypatch.setattr("leanbeat.compress.quantize.CALIBRATION_BEATS", 20)
    card = MODELS[name].card()
    torch.manual_seed(0)
    save_checkpoint(fresh(replace(card, settings=card.settings | SMALL.get(name, {}))), Path("m"))
    for precision in ("fp32", "fp16", "int8"):
        report = export("m", "--precision", precision, "--json").json
        assert (report["precision"], report["built"], report["run"]) == (precision, True, False)
        assert (
            report["verification"]["error"] < 0.1 and report["plan"]["version"] == rtx.__version__
        )
        computed = [layer["precision"] for layer in report["plan"]["layers"]]
        assert precision in computed and (precision != "fp32" or set(computed) == {"fp32"})
        assert report["plan"]["bytes"] == Path("kit/model.plan").stat().st_size > report["bytes"]
    profile = json.loads(Path("kit/kit.json").read_text())["profile"]
    leads, samples = card.input.shape
    least, most = (32, 4096) if name == "spp-net" else (samples, samples)
    assert (profile["min"], profile["max"]) == ([1, leads, least], [256, leads, most])


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_the_export_foretells_what_builds_for_turing(rtx, export, small_onnx, precision):
    foretold = export(small_onnx, "--precision", precision, "--json").json["turing_limit"]
    kit = Kit(Path("kit"))
    kit.matrix_products = False  # so that the builder itself is asked
    refusal = pytest.raises(Failure, match="FP32 GEMM is not supported")
    with refusal if foretold else contextlib.nullcontext():
        assert build_plan(kit, library("tensorrt_rtx"), {"compute_capability": "7.5"}, Path())
    assert bool(foretold) == (precision != "fp16")


def test_several_inputs_and_outputs_build(rtx, cli):
    graph = Path(__file__).parents[2] / "fixtures/kit-2/model.onnx"
    assert cli("export", graph, "--to", "tensorrt", "--out", "kit", "--json").json["built"]


def test_the_int8_file_of_a_run_is_converted(rtx, export, pruned_run):
    outcome = export(pruned_run / "model.int8.onnx")
    assert "BUILT with TensorRT for RTX" in outcome.out and "NOT RUN" in outcome.out
    before, after = (resolve(p).graph for p in (pruned_run / "model.int8.onnx", "kit"))
    assert after.parameters() == before.parameters()
    kinds = {tensor.data_type for tensor in onnx.load("kit/model.onnx").graph.initializer}
    assert not kinds & {onnx.TensorProto.UINT8, onnx.TensorProto.INT32}
    assert export("kit/model.onnx", "--json", out="again").json["verification"]["error"] == 0


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("batch", "precision"), [(None, "fp16"), (3, "fp32"), (None, "int8")])
def test_a_users_onnx_file_builds(rtx, cli, batch, precision):
    windows = 0.01 * np.random.default_rng(0).standard_normal((200, 2, 64), np.float32)
    np.savez("w.npz", x=windows, y=np.arange(200) % 3)
    options = ("--precision", precision, *("--data", "w.npz") * (precision == "int8"))
    words = ("export", own_onnx("own.onnx", batch), "--to", "tensorrt", "--out", "kit", *options)
    assert cli(*words, "--json").json["built"]
    manifest = json.loads(Path("kit/kit.json").read_text())
    assert (manifest["input"], manifest["profile"]["max"]) == ("x", [batch or 256, 2, 64])
    if batch:
        assert "fixes its batch at 3" in cli(*words, "--batch", 8).err


def test_two_of_four_weights_are_counted_and_build(rtx, export, small, small_onnx):
    assert export(small_onnx, "--json").json["sparse_layers"] == 0
    model, count = fresh(small.card), 0
    for weight in model.network.parameters():
        if weight.dim() > 1 and weight.shape[1] % 4 == 0:
            weight.data, count = weight.data * two_of_four(weight), count + 1
    save_checkpoint(model, Path("m"))
    report = export("m", "--precision", "fp16", "--json").json
    assert report["built"] and report["sparse_layers"] == count > 5


def test_the_parsers_errors_are_passed_on_and_cost_no_earlier_kit(rtx, cli, export, small_onnx):
    beats, logits = (
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)
        for name, shape in (("x", ["n", 2, 2]), ("y", ["n", 1]))
    )
    nodes = [helper.make_node("Det", ["x"], ["d"], "odd"), helper.make_node("Unsqueeze", "da", "y")]
    graph = helper.make_graph(nodes, "g", [beats], [logits])
    graph.initializer.append(numpy_helper.from_array(np.array([1]), "a"))
    opset = [helper.make_opsetid("", 17)]
    onnx.save(helper.make_model(graph, opset_imports=opset, ir_version=8), "odd.onnx")

    outcome = export("odd.onnx")
    assert outcome.status == 2 and "Det 'odd'" in outcome.err and "without one" in outcome.err
    assert cli("info", "kit", "--json").json["built"] is False
    assert export(small_onnx).status == 0
    plan = Path("kit/model.plan").read_bytes()
    assert export("odd.onnx").status == 2 and Path("kit/model.plan").read_bytes() == plan


def test_the_kits_script_builds_with_nothing_of_leanbeat(rtx, export, small_onnx, install):
    install()
    assert export(small_onnx, "--json").json["built"] is False
    shutil.move("kit", "moved kit")
    absent = [
        "torch",
        "onnx",
        "onnxruntime",
        "leanbeat",
        "deploy",
        "ecg",
        "train",
        "tensorrt",
        "cuda",
    ]
    script = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({absent})); "
        "sys.path.insert(0, 'moved kit'); runpy.run_path('moved kit/run.py', run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 2 and "was built, but NOT RUN" in done.stderr
    assert "pip install cuda-bindings" in done.stderr and "Traceback" not in done.stderr
    assert json.loads(Path("moved kit/plan.json").read_text())["version"] == rtx.__version__
    with pytest.raises(ValueError, match=r"no GPU.*model\.onnx, which runs on the CPU"):
        leanbeat.load("moved kit")
