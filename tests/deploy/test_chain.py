"""A bundle's chain, built as its user would build it, and on the emulated Cortex-M4."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from leanbeat.cli.main import main
from leanbeat.deploy.artefact import resolve
from leanbeat.deploy.native.chain import files as chain_files
from leanbeat.deploy.native.chain.harness import COMPARED, run_chain
from leanbeat.deploy.native.targets.build import cross_compile
from leanbeat.deploy.runners.native import NativeRunner
from leanbeat.ecg.front import FAULTS
from leanbeat.ecg.simulate import simulate_record
from leanbeat.gateway import chain

SIGNAL = simulate_record(7, 150).signal_mv.astype(np.float32)
SIGNAL[9000:12_000] = np.nan


def on_host(bundle, signal=SIGNAL):
    runner, card = NativeRunner(bundle, 1), resolve(bundle).card
    return chain.labelled_whole(runner, card, 360, signal)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory, database):
    out = tmp_path_factory.mktemp("chain") / "bundle"
    words = ["beatnet", "--to", "native", "--precision", "int8", "--data", database, "--out", out]
    assert main(["export", *map(str, words)]) == 0
    return out


@pytest.mark.skipif(not (shutil.which("make") and shutil.which("cc")), reason="needs make and cc")
@pytest.mark.parametrize("name", ["beatnet", "spp-net"])
@pytest.mark.slow
def test_the_example_prints_what_python_finds(cli, bundle, database, name):
    if name == "beatnet":
        shutil.copytree(bundle, "own")
    else:
        assert cli("export", name, "--to", "native", "--out", "own", "--data", database).status == 0
    subprocess.run(["make", "stream", "CFLAGS=-Wall -Wextra -Werror"], cwd="own", check=True)
    text = "\n".join(f"{value:.9g}" for value in SIGNAL)
    done = subprocess.run(
        ["./stream", "360"], cwd="own", input=text, capture_output=True, text=True
    )
    samples, names, rest = zip(*map(str.split, done.stdout.splitlines()), strict=True)
    wanted = on_host(Path("own"))
    assert list(map(int, samples)) == wanted["sample"].tolist() and "gap" in names
    assert list(names) == [label or FAULTS[kind] for kind, label in wanted[["kind", "label"]]]
    last = np.where(wanted["kind"], wanted["end"], wanted["confidence"])
    np.testing.assert_allclose(np.array(rest, float), last, rtol=0, atol=3e-3)

    if name == "spp-net":  # many of these beats are longer than its usual one
        script = "import sys, json, monitor; m = monitor.Monitor(360); "
        script += "print(json.dumps(m.push([*map(float, sys.stdin)]) + m.finish()))"
        light = subprocess.check_output(
            [sys.executable, "-c", script], cwd="own", input=text.encode()
        )
        found = [event["confidence"] for event in json.loads(light) if "label" in event]
        np.testing.assert_allclose(found, wanted["confidence"][wanted["kind"] == 0], atol=1e-3)

    columns = subprocess.run(["./stream", "360"], cwd="own", input=b"0 1.5", capture_output=True)
    assert columns.returncode == 2 and b"more than a number" in columns.stderr
    refused = subprocess.run(["./stream", "20"], cwd="own", capture_output=True, text=True)
    assert refused.returncode == 2 and "64 to 10000 Hz" in refused.stderr


@pytest.mark.skipif(not shutil.which("qemu-system-arm"), reason="needs qemu-system-arm")
def test_the_chain_fits_a_cortex_m4_and_gives_the_hosts_labels_there(bundle):
    build = cross_compile(bundle, "cortex-m4")
    assert build.report["ram_bytes"] < build.report["chain"]["ram_bytes"] <= 32_000
    wanted = chain.reported_whole(NativeRunner(bundle, 1), resolve(bundle).card, 360, SIGNAL)
    assert run_chain(build, SIGNAL, 360)[COMPARED].tolist() == wanted[COMPARED].tolist()
    assert set(chain.without_episodes(wanted)["label"]) >= {"", "N", "S", "V"}
    assert len(chain.ended(wanted)) > 0


def test_beatnet_is_exported_as_it_ships_with_no_data_at_all(cli):
    words = ("beatnet", "--to", "native", "--precision", "int8", "--kernels", "avx2")
    assert cli("export", *words, "--out", "own", "--json").json["warnings"] == []
    shipped = resolve("beatnet", int8="native").runner()
    assert resolve("own").card == resolve("beatnet", int8="native").card
    beats = np.random.default_rng(0).random((20, 4, 64), np.float32)
    np.testing.assert_allclose(resolve("own").runner()(beats), shipped(beats), atol=0.3)


def test_a_model_of_slices_gets_no_chain_and_inherits_none(cli, bundle, database):
    shutil.copytree(bundle, "own")
    assert (
        cli("export", "resnet18", "--to", "native", "--out", "own", "--data", database).status == 0
    )
    names = [*(template.stem for template in chain_files.TEMPLATES), *chain_files.COPIED]
    assert all((bundle / name).exists() != Path("own", name).exists() for name in names)


def test_the_shipped_engine_is_the_shipped_checkpoint_within_16_kb():
    engine, checkpoint = resolve("beatnet", int8="native"), resolve("beatnet")
    assert (engine.file / "weights.bin").stat().st_size <= 16_000 and engine.precision == "int8"
    assert engine.card.steps[:-1] == checkpoint.card.steps
    ours, theirs = (
        chain.labelled_whole(model.runner(), model.card, 360, SIGNAL)["label"]
        for model in (engine, checkpoint)
    )
    assert np.mean(ours == theirs) >= 0.98


def test_one_beat_alone_gets_the_logits_and_the_checks_of_a_batch():
    runner, beats = (
        resolve("beatnet", int8="native").runner(),
        np.random.default_rng(0).random((9, 4, 128)),
    )
    beats = beats.astype(np.float32)[:, :, ::2]
    alone = [runner(beat[None]) for beat in beats]
    np.testing.assert_array_equal(np.concatenate(alone), runner(beats))
    for odd in (np.nan, -np.inf):
        beats[0, 3, 63] = odd
        with pytest.raises(ValueError, match="NaN or infinity"):
            runner(beats[:1])
