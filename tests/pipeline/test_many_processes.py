"""torchrun and Ray, for real, on the loopback address."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import leanbeat
from examples import networks
from leanbeat.cli.commands.sweep import show

pytestmark = pytest.mark.slow


def torchrun(module, *arguments):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}", "-m", module]
    loopback = {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
    words = [*launcher, *map(str, arguments)]
    return json.loads(subprocess.check_output(words, env=os.environ | loopback, timeout=300))


def losses(report):
    return [epoch["loss"] for epoch in report["card"]["steps"][-1]["validation"]]


def test_two_processes_train_as_one_does(cli, database, splits):
    """With batch norm, dropout, augmentation and class weights."""
    options = ("--model", "convnet", "--width", 0.5, "--epochs", 0.3, "--data", database, "--json")
    one, other = (cli("train", *options, "--seed", s, "--out", f"seed{s}").json for s in (0, 1))
    two = torchrun("train.fit", *options, "--out", "two")
    assert losses(two) == pytest.approx(losses(one), rel=1e-3)
    assert losses(other) != pytest.approx(losses(one), rel=1e-2)
    alone, shared = (leanbeat.load(name)(splits.test.windows) for name in ("seed0", "two"))
    assert np.abs(shared - alone).mean() < 0.005 * np.ptp(alone)


def test_two_processes_prune_and_fine_tune_as_one_does(cli, learned, waves, waves_path):
    torch.save(learned(networks.Tcn).state_dict(), "w.pt")
    options = ("--model", f"{networks.__file__}:Tcn", "--weights", "w.pt", "--ratio", 0.6)
    options += ("--epochs", 2, "--data", waves_path, "--json")
    one, two = cli("prune", *options, "--out", "one").json, torchrun("leanbeat", "prune", *options)
    assert losses(two) == pytest.approx(losses(one), rel=0.01)
    assert two["results"][1]["nonzero_parameters"] == one["results"][1]["nonzero_parameters"]
    alone, shared = (leanbeat.load(name)(waves[0]) for name in ("one", "runs/pruned"))
    assert np.abs(shared - alone).max() < 0.005 * np.ptp(alone)


def test_a_command_that_cannot_be_shared_says_so(cli, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "torchrun shares out only" in cli("shrink", "hprnet").err


def test_folds_on_ray_are_those_of_one_process(cli, with_ray, waves_path):
    job = ("train", "--model", "convnet", "--width", 0.25, "--epochs", 2, "--data", waves_path)
    sweep = ("--over", "fold=0,3", "--ray", "--", *job)
    report = with_ray("sweep", *sweep)
    for fold, run in zip((0, 3), report["runs"], strict=True):
        alone = cli(*job, "--fold", fold, "--threads", 1, "--out", "alone", "--json").json
        assert (run["fold"], run["macro_f1"]) == (fold, alone["macro_f1"])
        weights = (Path(out, "model.safetensors").read_bytes() for out in (run["out"], "alone"))
        assert len(set(weights)) == 1
    assert "standard deviation" in show(report)


def test_a_sweep_without_ray_names_the_run_that_fails_and_carries_on(cli, waves_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    job = ("--", "train", "--model", "convnet", "--epochs", 0, "--data", waves_path)
    outcome = cli("sweep", "--over", "width=0.1,7", *job)
    assert outcome.status == 2 and "--width=7" in outcome.err
    first = Path("runs/sweep/width=0.1/model.safetensors")
    made = first.stat().st_mtime_ns
    assert cli("sweep", "--over", "width=0.1", *job).status == 0
    assert first.stat().st_mtime_ns == made
