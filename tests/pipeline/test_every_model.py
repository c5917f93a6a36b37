"""The same commands for every model. A new entry of MODELS is picked up unasked."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import leanbeat
from leanbeat.base.progress import silent
from leanbeat.compress.pruning.prunable import prunable
from leanbeat.deploy.artefact import installed_engines, resolve
from leanbeat.deploy.graph import Quantised
from leanbeat.deploy.native.operators import OPERATORS
from leanbeat.deploy.runner import run_all
from leanbeat.ecg.datasets.cutting import task_beats
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.windows.strips import FEATURES
from leanbeat.train.checkpoint import load_checkpoint
from leanbeat.train.recipes import MODELS, WEIGHTS

TRAINABLE = [
    pytest.param(name, marks=[pytest.mark.slow] if name in ("mrr", "beatnet") else [])
    for name, model in MODELS.items()
    if model.training
]
SMALL = {
    "hprnet": "--width 0.04 --depth 2",
    "resnet18": "--width 0.25",
    "pdc-bilstm": "--width 0.25",
    "mrr": "--width 0.02 --set folds=1 --set rounds=3",
}


@pytest.mark.parametrize("name", TRAINABLE)
def test_a_model_is_trained_pruned_quantised_exported_and_benched(cli, database, name):
    data = ("--data", database, "--json")
    small = SMALL.get(name, "").split()
    trained = cli("train", "--model", name, *small, "--epochs", 0.3, "--out", "dense", *data).json
    assert trained["card"]["trained"] and trained["classes"] == list(MODELS[name].classes)

    report = cli("prune", "--model", "dense", "--ratio", 0.6, "--epochs", 0.1, *data).json
    pruned = load_checkpoint(Path("runs/pruned/model.safetensors"))
    weights = [pruned.network.get_parameter(n) for n in prunable(pruned, ("network", "block"))]
    flat = torch.cat([weight.flatten() for weight in weights])
    assert (flat == 0).float().mean() == pytest.approx(0.6, abs=0.01)
    assert len(flat) > 0.85 * sum(p.numel() for p in pruned.network.parameters() if p.dim() > 1)

    before, after, int8 = report["results"][:3]
    for row in (after, int8):
        assert row["nonzero_parameters"] < 0.7 * before["nonzero_parameters"]
    assert int8["precision"] == "int8" and int8["bytes"] < after["bytes"]

    card = pruned.card
    windows = task_beats(TASKS[card.task], database, card.input, card.classes).spread(60).windows
    source, exported, *quantised = (
        run_all(leanbeat.load(f"runs/pruned/{file}"), windows, "", silent)
        for file in ("model.safetensors", "model.onnx", "model.int8.onnx", "native")
    )
    assert np.abs(exported - source).max() <= 1e-4 * np.ptp(source)
    for logits in quantised:
        assert np.abs(logits - source).mean() <= 0.02 * np.ptp(source)

    options = ("--engines", "pytorch,onnxruntime,native", "--seconds", 0, "--no-accuracy")
    with pytest.MonkeyPatch.context() as patch:  # a process for each engine takes seconds
        patch.setattr("leanbeat.bench.compare.peak_memory_bytes", lambda *arguments: None)
        checkpoint, graph, *_ = cli("bench", "runs/pruned", *options, *data).json["results"]
    assert 0.9 * checkpoint["mflops"] < graph["mflops"] <= checkpoint["mflops"]  # less dead taps


def test_an_ensemble_whose_trees_use_its_networks_exports_whole(cli, database):
    path = Path(__file__).parents[1] / "fixtures/format-2/mrr.safetensors"
    model = load_checkpoint(path)
    assert (model.network.forest.feature >= len(FEATURES)).sum() > 50
    assert cli("export", path, "--to", "onnx", "--out", "m.onnx", "--data", database).status == 0
    card = model.card
    windows = task_beats(TASKS[card.task], database, card.input, card.classes).windows
    source, exported = (leanbeat.load(file)(windows) for file in (path, "m.onnx"))
    assert source.std(axis=0).max() > 0.1
    np.testing.assert_allclose(exported, source, atol=1e-3)
    assert cli("export", "m.onnx", "--to", "native", "--out", "e", "--data", database).status == 0
    np.testing.assert_allclose(leanbeat.load("e")(windows), source, atol=1e-3)


def test_pruning_and_quantising_cover_the_lstm(cli, database):
    options = ("--ratio", 0.8, "--scope", "layer", "--epochs", 0, "--data", database)
    assert cli("prune", "--model", "pdc-bilstm", *options).status == 0
    graph = resolve("runs/pruned/model.int8.onnx").graph
    [lstm] = [node for node in graph.nodes if node.op_type == "LSTM"]
    originals = resolve("runs/pruned/model.onnx").graph
    [original] = [node for node in originals.nodes if node.op_type == "LSTM"]
    for index in (1, 2):
        weight, real = graph.constants[lstm.input[index]], originals.array(original.input[index])
        assert isinstance(weight, Quantised) and weight.values.dtype == np.int8
        assert np.mean(weight.values == 0) == pytest.approx(0.8, abs=0.01)
        np.testing.assert_allclose(weight.real(), real, atol=np.abs(real).max() / 250)

    if "openvino" in installed_engines():  # it may refuse such an LSTM, which must not stop bench
        options = ("--engines", "openvino,native", "--seconds", 0, "--no-accuracy", "--json")
        report = cli("bench", "runs/pruned/model.int8.onnx", *options, "--data", database).json
        assert (len(report["results"]) == 1) == ("Not measured on OpenVINO" in str(report["notes"]))


def test_a_run_without_a_native_engine_removes_that_of_the_run_before(
    cli, pruned_run, database, monkeypatch
):
    monkeypatch.delitem(OPERATORS, "Conv")
    shutil.copytree(pruned_run, "run")
    Path("run/native/mine.c").write_text("mine")
    outcome = cli("quantize", "spp-net", "--out", "run", "--data", database)
    assert "There is no native engine" in outcome.out and "native/" not in outcome.out
    assert [path.name for path in Path("run/native").iterdir()] == ["mine.c"]
    assert json.loads(Path("run/report.json").read_text())["card"]["architecture"] == "spp-net"


@pytest.mark.parametrize("engine", ["onnxruntime", "openvino", "native"])
def test_spp_net_takes_any_length_on_every_engine(cli, database, engine):
    to = "native" if engine == "native" else pytest.importorskip(engine) and "onnx"
    assert cli("export", "spp-net", "--to", to, "--out", "s", "--data", database).status == 0
    exported, source = resolve("s").runner(1, engine), leanbeat.load("spp-net")
    for samples in (32, 33, 150, 299, 300, 721, 3000):
        beats = np.random.default_rng(samples).random((3, 1, samples), np.float32)
        np.testing.assert_allclose(exported(beats), source(beats), atol=1e-3)
    with pytest.raises(ValueError, match=r"give \(batch, 1, 32 to"):
        exported(np.zeros((1, 1, 31)))


def test_the_shipped_weights_are_well_under_the_packages_limit():
    assert sum(path.stat().st_size for path in WEIGHTS.iterdir()) < 30e6
