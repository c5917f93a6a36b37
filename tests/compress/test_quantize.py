from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from torch import nn

import leanbeat
from leanbeat.compress import quantize
from leanbeat.compress.int8.qat import Rounding, rounded_activation
from leanbeat.deploy.export import export_onnx
from leanbeat.deploy.graph import Graph, Quantised
from leanbeat.ecg.beats import Beats


def test_every_weight_is_int8_per_channel_and_the_zeros_stay(pruned_run):
    def weights(name):
        graph = Graph(pruned_run / name)
        weighted = (node for node in graph.nodes if node.op_type in ("Conv", "Gemm"))
        return {node.name: graph.constants[node.input[1]] for node in weighted}

    quantised = weights("model.int8.onnx")
    for name, real in weights("model.onnx").items():
        stored = quantised[name]
        assert isinstance(stored, Quantised) and stored.values.dtype == np.int8
        assert stored.scale.size == len(real)
        assert np.all(np.abs(stored.real() - real) <= 0.501 * stored.scale)
        assert not stored.values[real == 0].any()


def test_calibration_draws_on_every_class(splits):
    drawn = {window.tobytes() for window in quantize.calibration_windows(splits.train)}
    labels = [y for x, y in zip(splits.train.windows, splits.train.labels) if x.tobytes() in drawn]  # noqa: B905
    assert np.bincount(labels).tolist() == [min(n, 128) for n in splits.train.counts().values()]


def test_a_rounded_pass_is_nearer_to_the_int8_engine_than_a_plain_one(wrapped, waves, tmp_path):
    torch.manual_seed(0)
    model = wrapped(nn.Sequential(nn.Flatten(), nn.Linear(64, 4, bias=False)))
    windows = (
        np.repeat(waves[0][:4], 128, axis=0)
        .reshape(4, 128, 1, 64)
        .swapaxes(0, 1)
        .reshape(-1, 1, 64)
    )
    windows = windows * 0.02
    windows[:, :, 0] = 30  # which leaves the other samples less than one level
    model.network.get_parameter("1.weight").data[:, 0] = 0
    train = Beats(windows, *np.zeros((3, 512), int), model.card.classes)
    export_onnx(model.network, model.card, tmp_path / "real")
    quantize.quantize(tmp_path / "real", tmp_path / "int8", model.card, train)
    engine, batch = leanbeat.load(tmp_path / "int8")(windows), torch.from_numpy(windows)
    with torch.no_grad():
        plain = model.network(batch).numpy()
        with Rounding():
            rounded = model.network(batch).numpy()
    assert np.abs(rounded - engine).max() < 0.1 * np.abs(plain - engine).max()


def test_quantisation_aware_tuning_leaves_weights_that_int8_holds_exactly(
    cli, pruned_run, database
):
    report = cli("quantize", pruned_run, "--epochs", 0.3, "--data", database, "--json").json
    assert [step["step"] for step in report["card"]["steps"]][-2:] == ["round", "fit"]
    real, int8 = (Graph(Path("runs/quantized", name)) for name in ("model.onnx", "model.int8.onnx"))
    stored = {node.name: node.input[1] for node in int8.nodes if node.op_type == "Conv"}
    for node in (node for node in real.nodes if node.op_type == "Conv"):
        np.testing.assert_allclose(int8.array(stored[node.name]), real.array(node.input[1]), 1e-4)
    assert real.parameters()[1] <= Graph(pruned_run / "model.onnx").parameters()[1]


def test_tuning_rounds_activations_and_clips_no_outlier():
    x = torch.linspace(0, 1, 16 * quantize.RANGE_BATCH * 50).reshape(50, -1).T.clone()
    x[0, 0] = 17  # the mean range of the 16 batches is then about 2
    x.requires_grad_()
    rounded = rounded_activation(x)
    assert 120 < len(rounded.round(decimals=4).unique()) < 140
    assert (rounded - x).abs().max() < 1.01 / 255
    assert torch.autograd.grad(rounded.sum(), x)[0].eq(1).all()


def test_the_scan_finds_the_one_layer_that_int8_ruins(cli, learned, waves):
    def make():
        convs = [nn.Conv1d(1, 8, 9, 2), nn.ReLU(), nn.Conv1d(8, 8, 5, 2), nn.ReLU()]
        return nn.Sequential(*convs, nn.Flatten(), nn.Linear(96, 4))

    network, windows = learned(make), waves[0].copy()
    windows[:, :, -1] = 2000  # no tap of the first layer reads it, but it sets the input's range
    options = {"data": (windows, waves[1]), "out": "run"}
    plain, spared = (leanbeat.quantize(network, keep_float=k, **options) for k in (None, "auto"))
    assert not plain["verification"]["model.int8.onnx"]["passed"]
    assert "NOT VERIFIED" in plain["warnings"][-1]
    assert list(spared["left_float"]) == ["0"] and not spared["warnings"]
    graph = Graph(Path("run/model.int8.onnx"))
    weights = [graph.constants[node.input[1]] for node in graph.nodes if node.op_type == "Conv"]
    assert [isinstance(weight, Quantised) for weight in weights] == [False, True]


def test_float16_halves_the_weights_and_keeps_the_zeros(cli, pruned_run, database, splits):
    options = ("--to", "onnx", "--precision", "fp16", "--out", "h.onnx", "--data", database)
    half = cli("export", pruned_run, *options, "--json").json
    whole = cli("info", pruned_run / "model.onnx", "--json").json
    assert half["precision"] == "fp16" and half["bytes"] == pytest.approx(whole["bytes"] / 2, 0.02)
    assert half["nonzero_parameters"] <= whole["nonzero_parameters"]
    onnx.checker.check_model("h.onnx")
    found, wanted = (leanbeat.load(model)(splits.test.windows) for model in ("h.onnx", pruned_run))
    assert found.dtype == np.float32 and 0 < np.abs(found - wanted).max() < 0.01 * np.ptp(wanted)
