"""Networks that are no plain classifiers, and users' own ways of training, through the jobs."""

import json
import shlex
import zipfile
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from onnxruntime import quantization
from torch import nn
from torch.nn import functional
from torch.nn.utils import prune
from torch.utils.data import DataLoader, Dataset, TensorDataset

import leanbeat
from leanbeat.deploy.verify import parity
from leanbeat.ecg.outputs import Values
from leanbeat.pipeline.data import in_memory

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 1, 32)).astype(np.float32)
Y = (X[:, 0, :4].sum(axis=1) > 0).astype(np.int64)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def small(outputs, *ending):
    torch.manual_seed(0)
    body = (nn.Conv1d(1, 16, 5, 3), nn.ReLU(), nn.Flatten(), nn.Linear(160, 32), nn.ReLU())
    return nn.Sequential(*body, nn.Linear(32, outputs), *ending).eval()


def exported(network, path, shape=(1, 32), free=("batch",)):
    axes = {"x": {2 * place: name for place, name in enumerate(free)}}
    example = torch.zeros(2, *shape)
    torch.onnx.export(network, example, path, input_names=["x"], dynamic_axes=axes, dynamo=False)
    return path


def last_fit(report):
    return [step for step in report["card"]["steps"] if step["step"] == "fit"][-1]


class Rate(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.head = nn.Conv1d(1, 8, 1), nn.Linear(8, 1)
        for layer in (self.conv, self.head):
            nn.init.constant_(layer.weight, 1), nn.init.zeros_(layer.bias)

    def forward(self, x):
        return self.head(self.conv(x).relu().mean(2)).squeeze()


def test_int8_keeps_the_rarest_values_of_a_regressor_that_has_no_labels():
    rates = np.r_[RNG.normal(75, 4, 790), np.linspace(33, 174, 10)]
    x = (rates[:, None, None] / 8 + RNG.normal(0, 0.1, (800, 1, 32))).astype(np.float32)
    report = leanbeat.quantize(Rate(), data=x, out="run")
    assert not report["warnings"] and report["results"][-1]["source_agreement"] > 0.99
    assert "accuracy" not in report["results"][-1]
    for engine in ("run/model.int8.onnx", "run/native"):
        np.testing.assert_allclose(leanbeat.load(engine)(x[790:799]), rates[790:799], atol=3)
    model = onnx.load("run/model.int8.onnx")
    assert [opset.domain for opset in model.opset_import] == [""]
    onnx.checker.check_model(model)


def test_clipped_values_fail_verification_though_no_label_changes():
    rates = np.r_[RNG.normal(75, 4, 990), np.linspace(33, 174, 10)][:, None]
    assert not parity(rates, rates.clip(49, 120), "int8", Values((1,)))["passed"]
    logits = RNG.normal(0, 4, (1000, 2))
    check = parity(logits, logits / 2, "int8")
    assert check["agreement"] == 1 and not check["passed"]


class TwoByTwo(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.head = small(32), nn.Linear(32 + 2, 4)

    def forward(self, beat, rr, details=False):
        out = self.head(torch.cat([self.body(beat).relu(), rr], dim=1))
        return {"af": out[:, 0].sigmoid(), "intervals": out[:, 1:]}


@pytest.mark.slow
def test_several_inputs_and_outputs_are_distilled_and_keep_their_shapes(cli):
    rr = RNG.normal(size=(200, 2)).astype(np.float32)
    data = ((X, rr), (Y, np.c_[rr, rr.sum(axis=1)]))
    report = leanbeat.distill(TwoByTwo(), data=data, epochs=30, learning_rate=0.02, out="run")
    before, after = report["results"][0], report["results"][-1]
    assert [own["kind"] for own in after["outputs"]] == ["class", "values"]
    assert after["parameters"] < 0.4 * before["parameters"]
    assert after["outputs"][1]["mean_error"] < 0.7 * before["outputs"][1]["mean_error"]
    wanted = leanbeat.load("run")(X, rr)
    for engine in ("run/model.onnx", "run/model.int8.onnx", "run/native"):
        found = leanbeat.load(engine)(X, rr)
        assert [own.shape for own in found] == [(200,), (200, 3)]
        assert all(
            np.abs(a - b).mean() < 0.02 * np.ptp(b) for a, b in zip(found, wanted, strict=True)
        )


class Noisy(Dataset):
    reads = 0

    def __len__(self):
        return 150

    def __getitem__(self, index):
        self.reads += 1
        return torch.tensor(X[index]) + 0.01 * torch.randn(32), float(Y[index])


def test_the_users_own_loader_validation_set_loss_metric_and_rate_are_used(cli):
    train, given = Noisy(), []

    def loss(logits, y):
        given.append((logits.shape, y.dtype))
        return functional.binary_cross_entropy_with_logits(logits[:, 0], y)

    def hits(logits, y):
        return ((logits[:, 0] > 0) == y).sum()

    report = leanbeat.prune(
        small(1),
        ratio=0.5,
        data=DataLoader(train, 32, shuffle=True),
        validation=(X[150:], Y[150:]),
        loss=loss,
        metric=hits,
        learning_rate=0.01,
        epochs=3,
        out="run",
    )
    assert given == [((64, 1), torch.float32)] * 6 and train.reads == 3 * 150
    fit = last_fit(report)
    assert (fit["beats"], fit["recipe"]["learning_rate"]) == (150, 0.01)
    for row in report["results"]:
        assert (row["beats"], row["protocol"]) == (50, "given")
        assert row["metric"] == pytest.approx(50 * row["accuracy"])


@pytest.mark.slow
def test_windows_that_all_trained_a_model_never_score_it(cli):
    np.savez("train.npz", x=X[:150], y=Y[:150]), np.savez("held.npz", x=X[150:], y=Y[150:])
    exported(small(2), "net.onnx")
    assert (
        cli("quantize", "net.onnx", "--data", "train.npz", "--validation", "held.npz").status == 0
    )
    assert "trained on all of it" in cli("evaluate", "runs/quantized", "--data", "train.npz").err
    leaking = cli("quantize", "net.onnx", "--data", "train.npz", "--validation", "train.npz")
    assert "OVERLAP: 150 of the 150" in leaking.out


FORMS = {
    "x": (torch.tensor(X), 1, ["x"]),
    "no labels": ((X, None), 1, ["x"]),
    "records": ((X, Y, Y), 1, ["x", "y", "records"]),
    "two inputs": (((X, X), Y), 2, ["x", "x1", "y"]),
    "flat": (TensorDataset(*map(torch.tensor, (X, X, Y))), 2, ["x", "x1", "y"]),
    "two outputs": (TensorDataset(*map(torch.tensor, (X, Y, Y))), 1, ["x", "y", "y1"]),
    "unlabelled loader": (DataLoader(TensorDataset(torch.tensor(X)), 7), 1, ["x"]),
    "nested": ([((x, x), y) for x, y in zip(X, Y, strict=True)], None, ["x", "x1", "y"]),
    "dicts": ([{"label": y, "ecg": x} for x, y in zip(X, Y, strict=True)], 1, ["x", "y"]),
    "generator": (((X[n : n + 50], Y[n : n + 50]) for n in range(0, 200, 50)), 1, ["x", "y"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_data_is_read_in_the_forms_that_users_have(form):
    data, inputs, names = FORMS[form]
    found = in_memory.read(data, inputs).named
    assert list(found) == names
    assert all(np.array_equal(own, X if name[0] == "x" else Y) for name, own in found.items())


@pytest.mark.slow
def test_an_onnx_file_with_no_labels_teaches_its_pruned_copy(cli):
    np.save("x.npy", X)
    exported(small(3, nn.Sigmoid()), "net.onnx")
    options = ("net.onnx", "--data", "x.npy", "--ratio", 0.8, "--output", "values", "--json")
    cut, taught = (cli("prune", *options, "--epochs", epochs).json for epochs in (0, 60))
    assert last_fit(taught)["taught"] and not taught["card"]["demonstration"]
    before, *_, after = taught["results"]
    assert after["nonzero_parameters"] < 0.25 * before["parameters"]
    assert after["source_agreement"] > 0.2 + cut["results"][-1]["source_agreement"]


@pytest.mark.slow
def test_shrink_keeps_a_regressors_r_squared(cli):
    network = small(1)
    np.savez("d.npz", x=X, y=network(torch.tensor(X)).detach())
    limits = ("--max-bytes", "5k", "--max-f1-drop", 0.9, "--methods", "student,channels")
    outcome = cli(
        "shrink", exported(network, "net.onnx"), "--data", "d.npz", *limits, "--epochs", 20
    )
    assert outcome.status == 0, outcome.out + outcome.err[-300:]
    report = json.loads(Path("runs/shrunk/report.json").read_text())
    assert "R squared" in outcome.out and report["verdict"].startswith("Chosen: channels")


@pytest.mark.parametrize("job", ["quantize", "prune"])
@pytest.mark.slow
def test_zeros_from_pytorchs_own_pruning_stay(job):
    network = small(2)
    prune.l1_unstructured(network[3], "weight", 0.9)
    how = {"qat": True} if job == "quantize" else {"ratio": 0.25, "pattern": "channel"}
    report = getattr(leanbeat, job)(network, data=(X, Y), epochs=1, out="run", **how)
    sparsity = report["sparsity"]
    assert sparsity["zeros"][1] / sparsity["weights"][1] > 0.85


@pytest.mark.parametrize("padding", [0, 1])
def test_channels_that_are_all_zeros_leave_the_engine(cli, padding):
    convs = (nn.Conv1d(1, 32, 3), nn.ReLU(), nn.Conv1d(32, 32, 3, padding=padding), nn.Tanh())
    ending = (nn.MaxPool1d(4), nn.Flatten(), nn.Linear(32 * 7, 16), nn.ReLU(), nn.Linear(16, 2))
    network = nn.Sequential(*convs, *ending).eval()
    for layer in (network[0], network[2], network[6]):
        layer.weight.data[::2] = 0
    cli("export", exported(network, "net.onnx"), "--to", "native", "--out", "e")
    wanted = network(torch.tensor(X)).detach()
    np.testing.assert_allclose(leanbeat.load("e")(X), wanted, atol=1e-6)
    kept = 16 + padding  # one stands for the others, where its reader pads
    weights = 3 * kept + 3 * kept * 16 + 16 * 7 * 8 + 8 * 2
    assert cli("info", "e", "--json").json["parameters"] == weights + kept + 16 + 8 + 2


class Careless(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Conv1d(1, 16, 5, padding="same", dilation=2)
        self.twice, self.head = nn.Conv1d(16, 16, 3), nn.Linear(16, 2)

    def forward(self, x):
        x = self.twice(self.twice(self.stem(x).relu()).relu())
        return self.head(functional.adaptive_avg_pool1d(x, 1).squeeze())


@pytest.mark.slow
def test_shared_layers_same_padding_and_a_bare_squeeze_reach_the_engine():
    report = leanbeat.prune(
        Careless(), ratio=0.5, pattern="channel", data=(X, Y), epochs=0, out="r"
    )
    assert report["verification"]["native"]["typical_error"] < 0.02
    assert leanbeat.load("r/native")(X[:1]).shape == leanbeat.load("r")(X[:1]).shape == (1, 2)


@pytest.mark.filterwarnings("ignore")
def test_a_file_that_onnx_runtime_refuses_as_it_stands_is_exported(cli):
    network = nn.Sequential(nn.Conv1d(1, 2, 5, padding="same", dilation=2), nn.Flatten()).eval()
    assert cli("export", exported(network, "net.onnx"), "--to", "native", "--out", "e").status == 0
    np.testing.assert_allclose(leanbeat.load("e")(X), network(torch.tensor(X)).detach(), atol=1e-5)


def test_two_files_of_one_name_each_give_their_own_network(cli):
    for width in (2, 3):
        Path(f"{width}").mkdir()
        layers = f"nn.Flatten(), nn.Linear(128, {width})"
        Path(f"{width}/twin.py").write_text(f"from torch import nn\nnet = nn.Sequential({layers})")
        assert cli("info", f"{width}/twin.py:net", "--json").json["parameters"] == 129 * width


def test_a_free_length_is_taken_from_the_data_or_from_shape(cli):
    network = nn.Sequential(nn.Conv1d(1, 8, 5), nn.AdaptiveAvgPool1d(1), nn.Flatten())
    exported(network, "net.onnx", free=("batch", "samples"))
    np.savez("d.npz", x=X)
    export = ("export", "net.onnx", "--to", "native", "--out", "e")
    assert "give it with --shape" in cli(*export).err
    for options, shape in ((("--data", "d.npz"), (1, 32)), (("--shape", "1,50"), (1, 50))):
        assert cli(*export, *options).status == 0 and leanbeat.load("e").input_shape == shape


@pytest.mark.slow
def test_export_writes_how_the_windows_of_a_file_were_cut(cli):
    leanbeat.quantize(small(2), data=(X, Y), out="run")
    assert (
        cli("export", "run", "--to", "native", "--fs", 90, "--before", 20, "--out", "e").status == 0
    )
    recipe = json.loads(Path("e/manifest.json").read_text())["card"]["input"]
    assert (recipe["cut"], recipe["fs_hz"], recipe["before"]) == ("peak", 90, 20)
    assert "leave out --fs" in cli("info", "e", "--fs", 100).err
    assert "leave out --output" in cli("info", "run", "--output", "values").err


@pytest.mark.filterwarnings("ignore")
def test_files_that_were_quantised_elsewhere_are_reported_as_int8(cli):
    class Fake(nn.Linear):
        def forward(self, x):
            weight = torch.fake_quantize_per_tensor_affine(self.weight, 0.01, 0, -128, 127)
            return functional.linear(x.flatten(1), weight, self.bias)

    class Reader(quantization.CalibrationDataReader):
        feeds = iter([{"x": X}])

        def get_next(self):
            return next(self.feeds, None)

    real, form = exported(small(2), "real.onnx"), quantization.QuantFormat.QOperator
    quantization.quantize_static(real, "operators.onnx", Reader(), quant_format=form)
    for path in ("operators.onnx", exported(Fake(32, 2), "fake.onnx")):
        assert cli("info", path, "--json").json["precision"] == "int8"
        assert "is int8 already" in cli("prune", path, "--ratio", 0.5, "--shape", "1,32").err


def test_keras_and_litert_files_are_named_with_a_command_that_converts_them(cli):
    with zipfile.ZipFile("my net.keras", "w") as archive:
        archive.writestr("config.json", "{}"), archive.writestr("metadata.json", "{}")
    Path("net.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(99))
    Path("net.tflite").write_bytes(b"\x1c\0\0\0TFL3" + bytes(99))
    for name, what in (("my net.keras", "Keras"), ("net.h5", "Keras"), ("net.tflite", "LiteRT")):
        outcome = cli("quantize", name)
        words = shlex.split(outcome.err.partition(" run: ")[2])
        assert outcome.status == 2 and what in outcome.err and words[0] == "python"
        assert name in words and str(Path(name).absolute().with_suffix(".onnx")) in words
