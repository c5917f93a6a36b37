import json
import shutil
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest

import leanbeat
from leanbeat.compress import quantize
from leanbeat.deploy.verify import parity
from leanbeat.ecg.aami import FOUR_CLASSES
from leanbeat.ecg.datasets.cutting import task_beats
from leanbeat.ecg.datasets.tasks import TASKS
from leanbeat.ecg.simulate import simulate_record
from leanbeat.ecg.splits import Split, split_beats
from leanbeat.ecg.windows.cut import InputRecipe
from leanbeat.pipeline import engines
from leanbeat.train import fit

ARTEFACTS = ["model.int8.onnx", "model.onnx", "model.safetensors", "native"]


def contents(folder):
    files = (p for p in folder.rglob("*") if p.is_file() and ".leanbeat" not in p.parts)
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.mark.slow
def test_on_mit_bih_the_native_engine_meets_the_paper_at_a_tenth_of_the_size(cli, real_data):
    job = [sys.executable, "-m", "compress.prune", "--ratio", "0.9", "--data", real_data, "--json"]
    report = json.loads(subprocess.check_output(job))
    assert report["warnings"] == []
    scores = cli("evaluate", "runs/pruned/native", "--data", real_data, "--json").json
    assert (scores["protocol"], scores["beats"]) == ("intra", 20_291)
    assert scores["accuracy"] >= 0.9897 and scores["macro_f1"] >= 0.9205
    assert scores["confusion"] == report["results"][-1]["confusion"]

    dense, native = (cli("info", name, "--json").json for name in ("hprnet", "runs/pruned/native"))
    assert native["bytes"] <= 4 * dense["parameters"] / 10

    test = split_beats(
        task_beats(TASKS["aami"], real_data, InputRecipe(), FOUR_CLASSES), Split()
    ).test
    # The job compared the labels of all the test beats. A sample is run again, from its files.
    assert all(row["same_label"] >= 0.995 for row in report["results"][-2:])
    logits = {name: leanbeat.load(f"runs/pruned/{name}")(test.windows[::5]) for name in ARTEFACTS}
    source = logits["model.safetensors"]
    assert np.abs(logits["model.onnx"] - source).max() <= 1e-4 * np.ptp(source)
    for name in ("model.int8.onnx", "native"):
        assert np.mean(logits[name].argmax(axis=1) == source.argmax(axis=1)) >= 0.995


def test_a_run_leaves_its_six_outputs_and_nothing_else(pruned_run):
    names = sorted(path.name for path in pruned_run.iterdir())
    assert names == [*ARTEFACTS, "report.html", "report.json"]
    report = json.loads((pruned_run / "report.json").read_text())
    assert list(report["verification"]) == ["model.onnx", "model.int8.onnx", "native"]


def test_no_test_beat_reaches_fitting_calibration_or_verification(
    cli, small_path, database, splits, monkeypatch
):
    seen = {}

    def watch(module, name, windows_of):
        real = getattr(module, name)

        def spy(*arguments):
            result = real(*arguments)
            beats = windows_of(arguments, result)
            seen.setdefault(name, set()).update(np.asarray(beat).tobytes() for beat in beats)
            return result

        monkeypatch.setattr(module, name, spy)

    watch(fit, "augment", lambda arguments, result: arguments[0])
    watch(quantize, "calibration_windows", lambda arguments, result: result)
    watch(engines, "verify", lambda arguments, result: arguments[2])
    options = ("--model", small_path, "--data", database, "--schedule", "before-training")
    assert cli("prune", "--ratio", 0.5, "--epochs", 1, *options).status == 0
    train, validation, _ = ({window.tobytes() for window in side.windows} for side in splits)
    assert seen["augment"] <= train and seen["calibration_windows"] <= train
    assert seen["verify"] <= validation


def test_a_collapse_is_announced_under_the_table(cli, small_path, database):
    options = ("--model", small_path, "--data", database)
    outcome = cli("prune", "--ratio", 0.97, "--epochs", 0, *options)
    assert outcome.status == 0 and outcome.out.count("latency, median") == 1
    assert "\n!! SENSITIVITY COLLAPSED in the native engine" in outcome.out
    with open("runs/pruned/report.json") as stream:
        assert json.load(stream)["collapsed"]


def test_with_no_data_and_no_network_the_result_is_marked_as_a_demonstration(
    cli, small_path, monkeypatch
):
    monkeypatch.setattr(
        "leanbeat.ecg.simulate.simulate_record", partial(simulate_record, beats=100)
    )
    outcome = cli("prune", "--ratio", 0.5, "--model", small_path, "--epochs", 0.02, "--out", "demo")
    assert outcome.status == 0 and outcome.err.startswith("MIT-BIH is not on this machine")
    assert (
        "agreement %, SIMULATED" in outcome.out and "DEMONSTRATION" in outcome.out.split("---")[0]
    )
    assert "accuracy %" not in outcome.out and "macro-F1" not in outcome.out
    with open("demo/report.json") as stream:
        report = json.load(stream)
    assert report["card"]["steps"][-1]["taught"]
    assert not any("accuracy" in row for row in report["results"])
    for name in [*ARTEFACTS[:3], "report.json", "native/manifest.json", "native/model.h"]:
        with open(f"demo/{name}", "rb") as stream:
            assert b"DEMONSTRATION" in stream.read()


def test_a_failed_verification_writes_nothing(cli, small_path, database, tmp_path, monkeypatch):
    monkeypatch.setattr(engines, "parity", lambda a, b, *rule: parity(a, -b, *rule))
    for command in (("quantize",), ("export", "--to", "native"), ("export", "--to", "onnx")):
        outcome = cli(*command, small_path, "--data", database, "--out", "out")
        assert outcome.status == 1 and "written" in outcome.err
        assert not list(tmp_path.iterdir())


def test_an_interruption_at_the_last_moment_leaves_the_earlier_outputs(
    cli, pruned_run, small_path, database, tmp_path, monkeypatch
):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    out = shutil.copytree(pruned_run, tmp_path / "out")
    monkeypatch.setattr("leanbeat.pipeline.outputs.workspace.Workspace.write_report", interrupt)
    assert cli("quantize", small_path, "--data", database, "--out", out).status == 130
    assert contents(out) == contents(pruned_run)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_killed_run_leaves_the_earlier_outputs_and_then_carries_on(
    cli, pruned_run, small_path, database, tmp_path
):
    out = shutil.copytree(pruned_run, tmp_path / "out")
    arguments = ["--ratio", "0.5", "--model", small_path, "--data", database, "--out", out]
    with subprocess.Popen([sys.executable, "-m", "compress.prune", *arguments]) as job:
        while not (out / ".leanbeat" / "staging" / "model.onnx").exists():
            assert job.poll() is None
            time.sleep(0.01)
        job.send_signal(signal.SIGSTOP)
        second = cli("prune", *arguments)
        job.kill()
    assert second.status == 2 and "another run is writing" in second.err
    assert contents(out) == contents(pruned_run)

    again = cli("prune", *arguments)
    assert again.status == 0 and "fitting" not in again.err
    assert contents(out).keys() == contents(pruned_run).keys()
    assert contents(out) != contents(pruned_run) and not (out / ".leanbeat").exists()
