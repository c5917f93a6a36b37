"""Every test runs with a cache of its own, no database, and a mirror that refuses connections."""

import gc
import json
import os
import socket
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch
import wfdb
from filelock import FileLock
from hypothesis import settings

from leanbeat.cli.main import main
from leanbeat.deploy.runners.native import best_kernels
from leanbeat.ecg.aami import FOUR_CLASSES
from leanbeat.ecg.beats import OWN
from leanbeat.ecg.card import TRACED, Card
from leanbeat.ecg.datasets import mitdb
from leanbeat.ecg.datasets.cutting import task_beats
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.simulate import simulate_record
from leanbeat.ecg.splits import Split, split_beats
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.train.checkpoint import Checkpoint, fresh, save_checkpoint
from leanbeat.train.custom.capture import plain_copy, trace
from leanbeat.train.custom.traced import Traced
from leanbeat.train.fit import Execution, fit
from leanbeat.train.recipes import MODELS, TrainingRecipe

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

_REAL_DATA = os.environ.get("LEANBEAT_DATA") and Path(os.environ["LEANBEAT_DATA"]).resolve()
_LONGEST = ("main_job", "targets", "every_model", "many_processes", "sanitised", "plans", "shrink")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests too, as CI does")


def pytest_collection_modifyitems(items, config):
    """The longest files start first, so that no process is left to finish one alone."""
    if not (config.getoption("slow") or os.environ.get("CI", "").lower() not in ("", "0", "false")):
        for item in filter(lambda item: item.get_closest_marker("slow"), items):
            item.add_marker(pytest.mark.skip(reason="slow: add --slow"))
    turns = {f"test_{name}.py": turn for turn, name in enumerate(_LONGEST)}
    items.sort(key=lambda item: turns.get(item.path.name, len(turns)))
    gc.freeze()  # the collector need not walk through all that was imported, again and again


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory, pytestconfig):
    torch.set_num_threads(1)  # tiny networks lose more to a second thread than they gain
    # Libraries are named by a digest of their sources, so all processes and runs can share them.
    cache, compiled = tmp_path_factory.mktemp("cache"), pytestconfig.rootpath / "build" / "engine"
    compiled.mkdir(parents=True, exist_ok=True)
    (cache / "engine").symlink_to(compiled)
    with pytest.MonkeyPatch.context() as patch, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        patch.setenv("LEANBEAT_MIRROR", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setenv("OMP_WAIT_POLICY", "PASSIVE")  # a child's idle threads must not spin
        patch.setenv("LEANBEAT_CACHE", str(cache))
        patch.delenv("LEANBEAT_DATA", raising=False)
        patch.delenv("LEANBEAT_KERNELS", raising=False)
        for module in (
            "leanbeat.pipeline.ship",
            "leanbeat.search.evaluator",
        ):  # no test judges a time
            patch.setattr(f"{module}.TIMING_S", 0)
        with FileLock(compiled / "lock"):
            best_kernels()
        yield


@pytest.fixture(scope="session")
def real_data():
    if not _REAL_DATA or not any((_REAL_DATA / f / "100.hea").exists() for f in (".", "mitdb")):
        pytest.skip("needs MIT-BIH: set LEANBEAT_DATA to the folder that holds mitdb/")
    return mitdb.DATABASE.locate(_REAL_DATA)


@pytest.fixture(scope="session")
def database(tmp_path_factory):
    """WFDB records of 60 beats, named as MIT-BIH's are.

    All are cut from one simulated wearer, whom a small network learns with margin to spare.
    """
    folder = tmp_path_factory.mktemp("data") / "mitdb"
    folder.mkdir()
    record = simulate_record(100, beats=60 * len(mitdb.RECORDS))
    for index, number in enumerate(mitdb.RECORDS):
        beats = slice(60 * index, 60 * (index + 1))
        peaks = record.beat_samples[beats]
        signal = record.signal_mv[peaks[0] - 340 : peaks[-1] + 200]
        wfdb.wrsamp(
            str(number),
            fs=record.fs_hz,
            units=["mV", "mV"],
            sig_name=["V5", "MLII"],
            p_signal=np.stack([np.zeros_like(signal), signal], axis=1),
            fmt=["16", "16"],
            adc_gain=[1000, 1000],
            baseline=[0, 0],
            write_dir=str(folder),
        )
        symbols = record.beat_symbols[beats].tolist()
        wfdb.wrann(str(number), "atr", peaks - peaks[0] + 340, symbols, write_dir=str(folder))
    return folder


@pytest.fixture(scope="session")
def splits(database):
    return split_beats(task_beats(TASKS["aami"], database, InputRecipe(), FOUR_CLASSES), Split())


@pytest.fixture(scope="session")
def small_card():
    return replace(MODELS["hprnet"].card(), settings={"width": 0.0625, "depth": 2})


@pytest.fixture(scope="session")
def small(small_card, splits):
    """A small HPRNet that has learned `database`."""
    recipe = TrainingRecipe(epochs=5, learning_rate=5e-3, batch_size=64)
    return fit(fresh(small_card), splits.train, splits.validation, recipe, Execution(device="cpu"))


@pytest.fixture(scope="session")
def small_path(small, tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "small.safetensors"
    save_checkpoint(small, path)
    return path


@pytest.fixture(scope="session")
def pruned_run(small_path, database, tmp_path_factory):
    """The folder that `prune` leaves."""
    out = tmp_path_factory.mktemp("run") / "pruned"
    arguments = ["--ratio", 0.7, "--model", small_path, "--epochs", 4, "--data", database]
    assert main(["prune", *map(str, arguments), "--out", str(out)]) == 0
    return out


@pytest.fixture(scope="session")
def waves():
    """Windows of four easy classes, and their labels."""
    rng = np.random.default_rng(0)
    labels = rng.choice(4, 500, p=(0.4, 0.2, 0.2, 0.2))
    phases = np.linspace(0, 2 * np.pi, 64) * (2 + 4 * labels[:, None]) + rng.random((500, 1))
    windows = np.sin(phases) + 0.2 * rng.standard_normal(phases.shape)
    return windows[:, None].astype(np.float32), labels


@pytest.fixture(scope="session")
def waves_path(waves, tmp_path_factory):
    path = tmp_path_factory.mktemp("waves") / "waves.npz"
    np.savez(path, x=waves[0], y=waves[1])
    return path


@pytest.fixture(scope="session")
def learned(waves):
    """Trains a network on `waves` as its user would, without leanbeat."""

    def learn(make, steps=60):
        torch.manual_seed(0)
        network, (windows, labels) = make(), map(torch.from_numpy, waves)
        optimizer = torch.optim.Adam(network.parameters(), 4e-3)
        for rows in torch.randint(len(labels), (steps, 32)):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(network(windows[rows]), labels[rows]).backward()
            optimizer.step()
        return network.eval()

    return learn


@pytest.fixture(scope="session")
def wrapped(waves):
    """Makes the checkpoint of a user's network."""

    def wrap(network, shape=waves[0].shape[1:]):
        traced = trace(plain_copy(network), shape)
        assert isinstance(traced, Traced), traced
        card = Card(TRACED, {}, tuple("0123"), InputRecipe.given(*shape), Split(), True, task=OWN)
        return Checkpoint(traced, card)

    return wrap


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run
