import csv
import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest

from leanbeat.bench import latency
from leanbeat.bench.compare import unsteady_notes
from leanbeat.cli.commands.bench import show
from leanbeat.deploy.artefact import installed_engines
from leanbeat.deploy.runners.ort import OrtRunner

TWO_BY_TWO = Path(__file__).parents[1] / "fixtures/kit-2/model.onnx"  # inputs, and outputs


@pytest.mark.slow
def test_a_run_is_measured_on_every_engine_as_json_and_csv(cli, pruned_run, database):
    shutil.copytree(pruned_run, "=run")
    options = ("--data", database, "--seconds", 0, "--csv", "b.csv", "--json")
    report = cli("bench", "=run", *options).json
    rows = report["results"]
    peers = [e for e in ("onnxruntime", "openvino", "litert") if e in installed_engines()]
    assert [(row["engine"], row["precision"]) for row in rows] == [
        ("pytorch", "fp32"),
        *((engine, precision) for engine in peers for precision in ("fp32", "int8")),
        ("native", "int8"),
    ]
    for row in rows:
        assert row["latency_p99_us"] >= row["latency_us"] > 0 and row["timed_calls"] >= 100
        assert row["beats_per_s"] > 0
        assert row["engine"] == "litert" or row["peak_memory_bytes"] > 0
        assert row["protocol"] == "intra" and row["accuracy"] == np.trace(row["confusion"]) / 576
        # OpenVINO's int8 kernels get large batches of so narrow a network wrong.
        if (row["engine"], row["precision"]) != ("openvino", "int8"):
            assert row["accuracy"] > 0.8 and row["verification"]["passed"]
        else:
            assert row["accuracy"] > 0.8 or "NOT VERIFIED: OpenVINO int8" in row["notices"][0]
    assert len({row["mflops"] for row in rows}) == 1  # fvcore's count and the graph's agree
    assert rows[-1]["executed_mflops"] < rows[0]["executed_mflops"] == rows[0]["mflops"]
    assert report["hardware"]["cpu"] and report["method"]["threads"] == 1

    with open("b.csv", newline="") as stream:
        lines = list(csv.DictReader(stream))
    assert [float(line["latency_us"]) for line in lines] == [row["latency_us"] for row in rows]
    assert {line["model"] for line in lines} == {"'=run"}  # text, and not a formula


def test_without_data_there_is_speed_and_no_accuracy(cli, small_path):
    outcome = cli("bench", small_path, "--engines", "native", "--seconds", 0)
    assert "latency, median" in outcome.out and "Accuracy is not measured" in outcome.out
    assert "accuracy %" not in outcome.out


def test_runners_take_turns_and_warm_up_calls_are_not_timed(monkeypatch):
    calls, clock = [], [0.0]
    monkeypatch.setattr(latency.time, "perf_counter", lambda: clock[0])

    def costing(seconds):
        def runner(beats):
            clock[0] += seconds * (1 if calls[-1:] == [seconds] else 50)  # cold after the other
            calls.append(seconds)

        return runner

    windows = [np.zeros((4, 1, 8))] * 2
    quick, slow = latency.latencies_us([costing(0.001), costing(0.004)], windows, seconds=0)
    assert quick == pytest.approx([1000] * 100) and slow == pytest.approx([4000] * 100)
    assert calls == ([0.001] * 13 + [0.004] * 13) * 10


def test_layers_and_latency_are_timed_in_the_same_rounds(monkeypatch):
    """The machine halves its speed after three rounds of the ten."""
    clock, layers = [0.0], []
    monkeypatch.setattr(latency.time, "perf_counter", lambda: clock[0])

    def cost_us():
        return 48 if len(layers) < 3 else 96

    def call(beats):
        clock[0] += cost_us() / 1e6

    after = {0: lambda seconds: layers.append(cost_us())}
    [turns] = latency.turns_us([call], [np.zeros((4, 1, 8))], 0.2, after_turn=after)
    assert latency.median_us(turns) == pytest.approx(96) == np.median(layers)
    rounds = np.percentile([np.median(turn) for turn in turns], (10, 90))
    [note] = unsteady_notes([{"engine": "native", "latency_rounds_us": rounds}])
    assert "48.0 us in its quick rounds and 96.0" in note
    assert not unsteady_notes([{"engine": "native", "latency_rounds_us": [48, 50]}])


@pytest.fixture
def no_memory_probe(monkeypatch):
    monkeypatch.setattr("leanbeat.bench.compare.peak_memory_bytes", lambda *arguments: None)


@pytest.mark.parametrize("wrong_at", [1, 256])
def test_an_engine_that_is_wrong_at_either_batch_size_is_marked(
    cli, monkeypatch, no_memory_probe, wrong_at
):
    bind = OrtRunner._bind

    def spoiled(self, batch):
        call = bind(self, batch)
        return lambda beats: call(beats) + np.float32(batch == wrong_at)

    words = ("bench", TWO_BY_TWO, "--engines", "onnxruntime", "--seconds", 0, "--no-accuracy")
    assert cli(*words, "--json").json["results"][0]["verification"]["passed"]
    monkeypatch.setattr(OrtRunner, "_bind", spoiled)
    assert "NOT VERIFIED: ONNX Runtime fp32 only is within" in cli(*words).out


def test_a_bundle_is_checked_while_it_lies_in_its_run(cli, pruned_run, database, no_memory_probe):
    shutil.copytree(pruned_run / "native", "alone")
    options = ("--seconds", 0, "--no-accuracy", "--data", database, "--json")
    report = cli("bench", pruned_run / "native", "alone", *options).json
    assert [row.get("verification", {}).get("passed") for row in report["results"]] == [True, None]
    assert "alone is not checked" in str(report["notes"])


def test_a_source_and_its_engine_are_scored_on_the_same_windows(cli, no_memory_probe):
    rng = np.random.default_rng(0)
    x, weights = rng.standard_normal((300, 1, 8), np.float32), np.eye(8, 2, dtype=np.float32)
    graph = onnx.parser.parse_model(
        '<ir_version: 8, opset_import: ["": 17]> g (float[n, 1, 8] x) => (float[n, 2] y)'
        "{ f = Flatten(x) y = MatMul(f, w) }"
    )
    graph.graph.initializer.append(onnx.numpy_helper.from_array(weights, "w"))
    onnx.save(graph, "own.onnx")
    np.savez("w.npz", x=x, y=x[:, 0, :2].argmax(axis=1))
    assert cli("quantize", "own.onnx", "--data", "w.npz", "--out", "run").status == 0
    options = ("--data", "w.npz", "--seconds", 0, "--json")
    alone = cli("bench", "own.onnx", "--engines", "onnxruntime", *options).json
    report = cli("bench", "own.onnx", "run/native", *options).json
    assert alone["results"][0]["beats"] == 300
    assert {row["beats"] for row in report["results"]} == {60}
    assert "NOT COMPARABLE" not in str(report["warnings"])


def test_info_gives_the_published_models_figures(cli):
    info = cli("info", "hprnet-published", "--json").json
    assert info["parameters"] == 190_738_856
    # The blocks' 17-tap convolutions take 490.2 M; then the shortcuts, the stem and the head.
    others = 10 * 2**18 + 32 * 17 * 128 + 1024 * 8
    assert info["mflops"] == pytest.approx(490.2 + others / 1e6, abs=0.05)
    assert "UNTRAINED" in info["warnings"][0]


def test_info_counts_the_bytes_that_are_stored(cli, pruned_run):
    sizes = {n: cli("info", pruned_run / n, "--json").json for n in ("model.onnx", "native")}
    assert sizes["native"]["bytes"] == (pruned_run / "native" / "weights.bin").stat().st_size
    assert sizes["model.onnx"]["bytes"] == pytest.approx(
        4 * sizes["native"]["parameters"], rel=0.05
    )


def test_a_profile_has_every_layer_with_its_time_and_its_limit(cli, pruned_run, database):
    options = ("--profile", "--seconds", 0, "--no-accuracy", "--data", database)
    report = cli("bench", pruned_run / "native", *options, "--json").json
    [row], manifest = report["results"], (pruned_run / "native/manifest.json").read_text()
    layers, limits = row["profile"]["layers"], row["profile"]["limits"]
    assert [own["name"] for own in layers] == [n["name"] for n in json.loads(manifest)["layers"]]
    assert sum(own["multiply_adds"] for own in layers) == round(row["executed_mflops"] * 1e6)
    assert row["layers_us"] == pytest.approx(sum(own["time_us"] for own in layers))
    for layer in layers:
        reading_us = 1e6 * layer["bytes"] / limits["weight_bytes_per_s"]
        assert layer["time_us"] > 0 and layer["limit_us"] > reading_us
    assert "Measured limits" in show(report) and max(map(len, show(report).splitlines())) <= 120
    assert "native engine" in cli("bench", pruned_run / "model.onnx", *options).err
