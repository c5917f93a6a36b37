"""A user's own network, ONNX file and data, by the route of docs/own-model.md."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import leanbeat
from examples import networks

OTHERS = """
import torch
from torch import nn

class Peaks(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv1d(1, 16, 9, 4)
        self.head = nn.Linear(16, 4)
        self.body = nn.Sequential(self.conv, nn.ReLU())

    def forward(self, x):
        return self.head(self.body(x).topk(3).values.mean(2))

def two_outputs():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 2))

def features():
    return nn.Conv1d(1, 4, 3)

def broken():
    raise KeyError("no such setting")
"""


@pytest.fixture
def project(cli, waves, waves_path, monkeypatch):
    """The user's folder. Their networks are in a file with the name of one of our packages."""
    shutil.copy(networks.__file__, "train.py")
    Path("others.py").write_text(OTHERS)
    shutil.copy(waves_path, "waves.npz")
    np.savetxt("waves.csv", np.c_[waves[0][:, 0], waves[1]], delimiter=",")
    monkeypatch.setattr("leanbeat.bench.compare.peak_memory_bytes", lambda *arguments: None)
    yield
    sys.modules.pop("others", None)


def own_logits(network, waves):
    with torch.no_grad():
        return network(torch.from_numpy(waves[0])).numpy()


@pytest.mark.parametrize("name", ["Separable", "Tcn", "CnnGru"])
def test_a_network_unlike_ours_is_pruned_quantised_exported_and_benched(
    cli, project, learned, waves, name
):
    network = learned(getattr(networks, name))
    torch.save(network.state_dict(), "w.pt")
    own, data = ("--model", f"train:{name}", "--weights", "w.pt"), ("--data", "waves.csv", "--json")
    assert cli("export", *own, "--to", "onnx", "--out", "same.onnx", *data).status == 0
    expected = own_logits(network, waves)
    np.testing.assert_allclose(leanbeat.load("same.onnx")(waves[0]), expected, atol=1e-4)

    how = ("--pattern", "channel", "--ratio", 0.4, "--epochs", 6, "--out", "narrow")
    narrow = cli("prune", *own, *how, *data).json
    assert list(narrow["left_dense"]) == ["gru"] * (name == "CnnGru")
    Path("train.py").unlink()
    sparse = cli("prune", "narrow", "--ratio", 0.5, "--epochs", 4, "--out", "sparse", *data).json
    before, after = narrow["results"][0], sparse["results"][-1]
    assert after["nonzero_parameters"] < 0.4 * before["parameters"] and after["precision"] == "int8"
    assert after["accuracy"] > 0.95 and after["beats"] == 100 and not sparse["warnings"]

    engines = ("--engines", "pytorch,onnxruntime", "--seconds", 0)
    rows = cli("bench", "sparse", *engines, "--data", "waves.npz", "--json").json["results"]
    assert rows[-1]["confusion"] == after["confusion"]
    assert rows[0]["mflops"] == pytest.approx(rows[1]["mflops"], rel=0.1)


class Viewed(nn.Module):
    def __init__(self):
        super().__init__()
        conv = nn.utils.parametrizations.weight_norm(nn.Conv1d(1, 8, 9, 4))
        self.body, self.head = nn.Sequential(conv, nn.BatchNorm1d(8), nn.ReLU()), nn.Linear(112, 4)

    def forward(self, x):
        return self.head(self.body(x).view(x.size(0), -1))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("batch", [None, 1, 6])
@pytest.mark.parametrize("dynamo", [False, True])
def test_an_onnx_file_of_either_exporter_goes_straight_in(
    cli, project, learned, waves, dynamo, batch
):
    network = learned(Viewed)
    free = {"dynamic_shapes": ({0: "n"},)} if dynamo else {"dynamic_axes": {"x": {0: "n"}}}
    example = (torch.zeros(batch or 2, 1, 64),)
    options = {"dynamo": dynamo, "input_names": ["x"], **({} if batch else free)}
    torch.onnx.export(network, example, "own.onnx", **options)
    info = cli("info", "own.onnx", "--json").json
    assert info["mflops"] == (8 * 9 * 14 + 112 * 4) / 1e6 and 520 < info["parameters"] < 560

    report = cli("quantize", "own.onnx", "--data", "waves.npz", "--out", "run", "--json").json
    assert report["results"][-1]["engine"] == "native" and report["results"][-1]["accuracy"] > 0.95
    assert all(check["passed"] for check in report["verification"].values())
    assert len(cli("bench", "own.onnx", "--seconds", 0, "--json").json["results"]) >= 1
    for to in ("onnx", "native"):
        assert cli("export", "own.onnx", "--to", to, "--out", f"out/{to}").status == 0
    for model in ("own.onnx", "out/onnx", "out/native"):
        logits = leanbeat.load(model)(waves[0][:13])
        np.testing.assert_allclose(logits, own_logits(network, waves)[:13], atol=1e-4)
        Path("own.onnx.data").unlink(missing_ok=True)


def test_a_model_of_unknown_inputs_is_calibrated_as_a_demonstration(cli):
    network = nn.Sequential(nn.Conv1d(2, 3, 500), nn.Flatten())
    report = leanbeat.quantize(network, shape=(2, 500))
    assert report["warnings"][0].startswith("DEMONSTRATION")
    assert not any("accuracy" in row for row in report["results"])


def test_the_functions_take_a_network_and_arrays_and_change_neither(cli, learned, waves):
    network = nn.Sequential(learned(Viewed), nn.Softmax(dim=1)).train()
    state = {name: tensor.clone() for name, tensor in network.state_dict().items()}
    names = ["slow", "mid", "quick", "racing"]
    data = torch.from_numpy(waves[0]), [names[label] for label in waves[1]]
    report = leanbeat.prune(network, ratio=0.8, epochs=8, data=data, classes=names, out="run")
    assert report["results"][-1]["accuracy"] > 0.95 and report["results"][-1]["classes"] == names
    assert report == json.loads(Path("run/report.json").read_text())
    assert leanbeat.load("run")(waves[0]).sum(axis=1) == pytest.approx(1)
    assert network.training
    torch.testing.assert_close(network.state_dict(), state)
    for options, message in (({}, "with --classes"), ({"speed": 1}, "has no option --speed")):
        with pytest.raises(ValueError, match=message):
            leanbeat.prune(network, ratio=0.8, data=data, **options)


def test_a_network_that_no_graph_can_hold_works_with_its_code(cli, project, waves):
    own, data = ("--model", "others:Peaks"), ("--data", "waves.npz", "--json")
    trained = cli("train", *own, "--epochs", 12, "--out", "dense", *data)
    assert "cannot be stored as a graph" in trained.err and trained.status == 0
    how = ("--pattern", "channel", "--ratio", 0.5, "--epochs", 1, "--out", "run")
    report = cli("prune", *own, "--weights", "dense/model.safetensors", *how, *data).json
    assert report["results"][1]["parameters"] == 8 * 10 + 4 * 9
    assert "needs your code" in cli("info", "run").err
    scores = cli("evaluate", *own, "--weights", "run/model.safetensors", *data).json
    assert scores["confusion"] == cli("evaluate", "run/model.onnx", *data).json["confusion"]


def test_our_models_train_on_a_users_windows_and_records(cli, project, database, small_path):
    options = ("--model", "convnet", "--width", 0.25, "--json")
    report = cli("train", *options, "--epochs", 15, "--data", "waves.csv", "--out", "a").json
    assert report["accuracy"] > 0.95 and report["classes"] == list("0123")
    assert "give that with --data" in cli("quantize", "a").err
    Path("few.csv").write_text("\n".join(Path("waves.csv").read_text().split()[:50]))
    scores = cli("evaluate", "a", "--data", "few.csv", "--json").json
    assert (scores["protocol"], scores["beats"]) == ("external", 50)

    shutil.copytree(database, "mine", ignore=shutil.ignore_patterns("1[12]*", "2*"))
    how = ("--epochs", 1, "--protocol", "inter", "--classes", "N,V", "--data", "mine")
    report = cli("train", *options, *how, "--out", "b").json
    assert report["protocol"] == "inter" and report["card"]["task"] == "own"
    assert cli("evaluate", "b", "--data", "mine", "--json").json["confusion"] == report["confusion"]
    assert cli("evaluate", small_path, "--data", "mine").status == 2  # it was trained on these


def test_a_student_learns_from_a_teacher_and_the_labels(cli, small_path, database):
    report = cli("distill", small_path, "--epochs", 15, "--data", database, "--json").json
    teacher, student = report["results"][0], report["results"][-1]
    assert student["engine"] == "native" and student["parameters"] <= teacher["parameters"] / 4
    assert student["accuracy"] > 0.9 and report["card"]["steps"][-1]["taught"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model nowhere:net", "No module named 'nowhere'"),
        ("--model others:net", "has no attribute 'net'"),
        ("--model others:broken", "KeyError: 'no such setting'"),
        ("--model others:torch.initial_seed", "gives a int"),
        ("--model others:features --output class,values", "give --output a kind for each"),
        ("--model others:two_outputs", "does not take windows of shape (batch, 1, 128)"),
        (
            "--model others:two_outputs --data waves.csv",
            "labels that the model does not have (2, 3)",
        ),
        ("--model others:two_outputs --shape 1,64 --classes a,b,c", "has 2 outputs, and 3 classes"),
        ("--model train:Tcn --weights waves.csv", "holds no weights"),
        ("--model train:Tcn --data waves.csv --fs 100", "already cut"),
        ("--model train:Tcn --data nan.npz", "NaN"),
        ("hprnet --data waves.csv", "shape (1, 64), and the model takes (1, 128)"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(cli, project, waves, arguments, message):
    np.savez("nan.npz", x=np.where(waves[0] > 1.5, np.nan, waves[0]), y=waves[1])
    outcome = cli("prune", "--ratio", 0.5, *arguments.split())
    assert outcome.status == 2 and message in outcome.err and outcome.err.count("\n") == 1
    assert not Path("runs").exists()


def test_load_never_imports_a_module(cli, project):
    with pytest.raises(ValueError, match="unknown model"):
        leanbeat.load("others:Peaks")
    assert "others" not in sys.modules
