"""No command loses a file of the user's, and each can be run again over its own output."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
import wfdb
from safetensors.numpy import save_file
from torch import nn

from leanbeat.ecg.simulate import simulate_record

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUANTIZE = ("quantize", "net.onnx", "--data", "d.npz", "--out")


def contents(folder=Path()):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def given(learned, waves, waves_path, tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    network = learned(
        lambda: nn.Sequential(nn.Conv1d(1, 8, 9, 4), nn.ReLU(), nn.Flatten(), nn.Linear(112, 4))
    )
    how = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}, "dynamo": False}
    torch.onnx.export(network, (torch.zeros(1, 1, 64),), folder / "net.onnx", **how)
    shutil.copy(waves_path, folder / "d.npz")
    np.savetxt(folder / "d.csv", np.column_stack([waves[0][:, 0], waves[1]]), "%g", ",")
    for number in (1, 2):
        np.savetxt(folder / f"rec{number}.csv", simulate_record(number, 30).signal_mv, "%.4f")
    beats = simulate_record(1, 30).beat_samples + 3
    wfdb.wrann("100", "qrs", beats, ["N"] * len(beats), fs=360, write_dir=str(folder))
    return folder


@pytest.fixture
def project(cli, given):
    shutil.copytree(given, ".", dirs_exist_ok=True)
    return cli


def assert_refused(cli, words, message):
    before, done = contents(), cli(*words)
    assert done.status == 2 and message in done.err, done.err
    assert contents() == before


@pytest.mark.parametrize("force", [(), ("--force",)])
@pytest.mark.parametrize(
    "line",
    [
        "bench net.onnx --data d.csv --csv d.csv",
        "bench net.onnx --data d.csv --csv net.onnx",
        "export net.onnx --to onnx --data d.csv --out ./d.csv",
        "export net.onnx --to onnx --out link.onnx",
        "export split.onnx --to onnx --out split.data",
        "classify rec1.csv --fs 360 --out rec1.csv",
    ],
)
def test_an_input_is_never_written_to(project, line, force):
    Path("link.onnx").symlink_to("net.onnx")
    apart = {"save_as_external_data": True, "location": "split.data"}
    onnx.save(onnx.load("net.onnx"), "split.onnx", **apart)
    assert_refused(project, [*line.split(), *force], "is being read")


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("classify --fs 360 --out rec1.csv rec2.csv", "rec1.csv"),
        ("classify rec1.csv --fs 360 --out new.csv --out 100.qrs", "100.qrs"),
        ("export net.onnx --to onnx --precision fp16 --out d.npz", "d.npz"),
        ("export beatnet --to onnx --precision int8 --out net.onnx", "net.onnx"),
    ],
)
def test_a_named_file_of_the_users_takes_force_and_then_is_ours(project, line, name, database):
    words = line.split() + ["--data", database] * ("beatnet" in line)
    assert_refused(project, words, "--force")
    before = Path(name).read_bytes()
    assert project(*words, "--force").status == 0 and Path(name).read_bytes() != before
    assert project(*words).status == 0


def test_other_named_files_are_replaced(project):
    for name in ("out.csv", "out.json", "out.html"):
        Path(name).write_text("old")
    outs = ("--out", "out.csv", "--out", "out.json", "--report", "out.html")
    for recording in ("rec1.csv", "rec2.csv"):
        assert project("classify", recording, "--fs", 360, *outs).status == 0
    assert json.loads(Path("out.json").read_text())["beats"]
    for _ in range(2):
        timing = ("--seconds", 0, "--engines", "onnxruntime", "--csv", "out.csv")
        assert project("bench", "net.onnx", *timing).status == 0


def test_annotations_are_ours_if_signed_or_of_the_same_beats_and_not_once_edited(project):
    words = ("classify", "rec1.csv", "--fs", 360, "--out", "rec.ann")
    beats = [beat["sample"] for beat in project(*words, "--json").json["beats"]]
    assert wfdb.rdann("rec", "ann").sample.tolist() == beats and wfdb.rdann("rec", "ann").fs == 360
    content = bytearray(Path("rec.ann").read_bytes())
    content[-3] ^= 4  # another label for the last beat
    Path("rec.ann").write_bytes(content)
    assert_refused(project, words, "reference annotations")
    wfdb.wrann("rec", "ann", np.array(beats), ["N"] * len(beats), fs=360)  # as released before
    assert project(*words).status == 0


@pytest.mark.parametrize("name", ["report.json", "report.html", "model.onnx", "native/main.c"])
def test_a_file_of_the_users_in_the_output_folder_is_not_replaced(project, name):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(Path("net.onnx").read_bytes() if "onnx" in name else b'{"mine": 1}')
    assert_refused(project, [*QUANTIZE, "."], Path(name).name)


def test_files_of_the_users_in_the_output_folder_outlast_runs(project):
    save_file({"weight": np.ones(3)}, "model.safetensors")
    shutil.copy("net.onnx", "model.fp16.onnx")
    Path(".leanbeat").mkdir()
    Path(".leanbeat/notes").write_text("mine")
    assert project(*QUANTIZE, ".").status == 0
    Path("native/stream.c").write_text("mine")
    mine = ("model.safetensors", "model.fp16.onnx", ".leanbeat/notes", "native/stream.c")
    before = [Path(name).read_bytes() for name in mine]
    assert project(*QUANTIZE, ".").status == 0
    assert [Path(name).read_bytes() for name in mine] == before
    with open("native/main.c", "a") as file:
        file.write("/* my change */\n")
    assert_refused(project, [*QUANTIZE, "."], "main.c is not as leanbeat wrote it")


@pytest.mark.parametrize("release", ["format-1", "format-3"])
def test_a_run_of_an_earlier_release_is_replaced_whole(project, release):
    shutil.copytree(FIXTURES / release, "run")
    for name in ("main.c", "Makefile", "kernels_wide.h", "mine.h"):
        Path("run/native", name).write_text("earlier")
    assert project(*QUANTIZE, "run").status == 0
    assert [p.name for p, text in contents(Path("run")).items() if text == b"earlier"] == ["mine.h"]
    assert not Path("run/model.safetensors").exists() and not Path("run/model.fp16.onnx").exists()
