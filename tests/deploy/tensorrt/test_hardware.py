"""What only a GPU can show."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import leanbeat
from leanbeat.base.progress import silent
from leanbeat.deploy.runner import run_all
from leanbeat.deploy.tensorrt.target.errors import Absent
from leanbeat.deploy.tensorrt.target.library import any_gpu, find_builder
from leanbeat.deploy.verify import parity

GPU, WHY_NOT = any_gpu()
pytestmark = pytest.mark.skipif(GPU is None, reason=f"needs an NVIDIA GPU. {WHY_NOT}")


@pytest.fixture
def tensorrt():
    try:
        return find_builder(GPU)
    except Absent as reason:
        pytest.skip(str(reason))


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_a_plan_gives_its_sources_logits(tensorrt, export, small_path, splits, precision):
    assert export(small_path, "--precision", precision, "--json").json["run"]
    runner, beats = leanbeat.load("kit"), splits.validation.windows
    singly = np.concatenate([runner(beat[None]) for beat in beats])  # as a CUDA graph
    assert runner.session.cuda_graph
    for logits in (singly, runner(beats)):
        assert parity(leanbeat.load(small_path)(beats), logits, precision)["passed"]


@pytest.mark.parametrize("name", ["spp-net", "pdc-bilstm"])
def test_free_lengths_and_an_lstm_run(tensorrt, export, name):
    assert export(name, "--json").json["run"]
    with np.load("kit/reference.npz") as reference:
        logits = run_all(leanbeat.load("kit"), reference["beats"], "", silent)
        assert parity(reference["logits"], logits, "fp32")["passed"]


def test_the_kits_script_builds_verifies_and_times(tensorrt, export, small_path):
    assert export(small_path).status == 0
    subprocess.run([sys.executable, "kit/run.py", "--rebuild", "--seconds", "0.2"], check=True)
    report = json.loads(Path("kit/results.json").read_text())
    assert report["verification"]["passed"] and report["results"][0]["latency_no_copy_us"] > 0


@pytest.mark.parametrize("engine", ["pytorch", "onnxruntime", "tensorrt"])
def test_each_engine_is_timed_and_scores_as_on_the_cpu(cli, small_path, database, engine):
    options = ("--device", "cuda", "--engines", engine, "--seconds", 0.2, "--data", database)
    outcome = cli("bench", small_path, *options, "--json")
    if "leave it out of --engines" in outcome.err and outcome.status == 2:
        pytest.skip(outcome.err.strip())
    [row] = outcome.json["results"]
    wanted = cli("evaluate", small_path, "--data", database, "--json").json["accuracy"]
    assert row["latency_no_copy_us"] > 0 and row["accuracy"] == pytest.approx(wanted, abs=0.005)
