"""The engine under the address and undefined-behaviour sanitisers.

On a CPU with AVX2 and no AVX-512, SIMDe stands in for the instructions that it lacks.
"""

import os
import shutil
import struct
import subprocess
import zlib
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from leanbeat.base.files import cache_folder
from leanbeat.deploy.artefact import resolve
from leanbeat.deploy.export import export_onnx
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native import runtime
from leanbeat.deploy.native.bundle import write_bundle
from leanbeat.deploy.native.runtime.engine import load_library
from leanbeat.deploy.runners.native import NativeRunner, supported_kernels

HERE, ENGINE = Path(__file__).parent, Path(runtime.__file__).parent
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("cc"), reason="needs cc")]


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    """It gives each file's status and outputs. Its `sets` counts the sets of kernels."""
    folder, sets = (
        tmp_path_factory.mktemp("driver"),
        load_library(cache_folder() / "engine").lb_best_kernels() + 1,
    )
    flags = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-ffp-contract=off"]
    if (
        supported_kernels()[-1] in ("avx2", "avx-vnni", "avx512")
        and Path("/usr/include/simde").is_dir()
    ):
        flags += ["-I", HERE / "simde", "-mavx2", "-mfma", "-w"]
        sets = 5
    sources = HERE / "run_weights.c", ENGINE / "engine.c"
    subprocess.run(["cc", *flags, "-I", ENGINE, *sources, "-lm", "-o", folder / "run"], check=True)

    def run(files, **variables):
        for index, weights in enumerate(files):
            (folder / str(index)).write_bytes(weights)
        command = ["./run", *map(str, range(len(files)))]
        done = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, env=os.environ | variables
        )
        assert done.returncode == 0 and not done.stderr, done.stderr
        lines = [line.split() for line in done.stdout.splitlines()]
        return [(int(line[0]), np.array(line[1:], float)) for line in lines]

    run.sets = sets
    return run


def packed(path, folder):
    write_bundle(Graph(path), folder, "avx512-vbmi")
    return (folder / "weights.bin").read_bytes()


def test_random_graphs_give_onnx_runtimes_outputs_on_every_set(
    driver, random_graph, any_layout, tmp_path, emptied
):
    options, files, expected = onnxruntime.SessionOptions(), [], []
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    for seed in range(150):
        graph = random_graph(seed)
        path, shape = graph.save(tmp_path / "g.onnx"), (1, *graph.input_shape)
        beat = ((np.arange(np.prod(shape)) * 37 % 161 - 80) / 32).astype(np.float32).reshape(shape)
        expected += onnxruntime.InferenceSession(path, options).run(None, {"x": beat})
        files.append(packed(path, emptied()))
    for (status, outputs), wanted in zip(driver(files), expected, strict=True):
        assert status == 0
        tolerance = 2e-5 * max(1, np.abs(wanted).max())
        np.testing.assert_allclose(outputs, np.tile(wanted.ravel(), driver.sets), 0, tolerance)


def test_integer_graphs_give_the_same_bits_on_every_set(
    driver, integer_graph, any_layout, tmp_path, emptied
):
    files, expected = [], []
    for seed in range(150):
        graph, folder = integer_graph(seed), emptied()
        files.append(packed(graph.save(tmp_path / "g.onnx"), folder))
        beat = (np.arange(np.prod(graph.input_shape)) * 37 % 161 - 80) / 32
        expected.append(NativeRunner(folder, 1, "portable")(beat.reshape(1, *graph.input_shape)))
    for (status, outputs), wanted in zip(driver(files, TILES="1"), expected, strict=True):
        assert status == 0
        np.testing.assert_array_equal(np.float32(outputs), np.tile(wanted.ravel(), driver.sets))


def test_a_real_int8_model_gives_the_same_logits_on_every_set(driver, pruned_run, tmp_path):
    [(status, outputs)] = driver([packed(pruned_run / "model.int8.onnx", tmp_path)])
    assert status == 0 and len(np.unique(outputs.reshape(driver.sets, 4), axis=0)) == 1


def test_forged_weights_are_refused_or_harmless(
    driver, random_graph, integer_graph, any_layout, tmp_path, emptied
):
    graphs = (make(seed) for make in (random_graph, integer_graph) for seed in range(100))
    sound = [packed(graph.save(tmp_path / "g.onnx"), emptied()) for graph in graphs]
    model = resolve("spp-net").checkpoint
    export_onnx(model.network, model.card, tmp_path / "any-length.onnx")
    sound += [packed(tmp_path / "any-length.onnx", tmp_path)] * 8
    rng, forged = np.random.default_rng(0), []
    for weights in sound * 12:
        words = np.frombuffer(weights, "<u4").copy()
        at = rng.integers(3, rng.choice([11 + 29 * words[4], len(words)]))
        near = int(words[at]) + rng.integers(-4, 5)
        words[at] = rng.choice([0, 1, 2, 3, 64, 1024, 2**20, 2**31, 2**32 - 1, near, near]) % 2**32
        rest = words[3:].tobytes()
        forged.append(weights[:8] + struct.pack("<I", zlib.crc32(rest)) + rest)
    first, *statuses = (status for status, _ in driver([sound[-1], *forged]))
    assert first == 0 and set(statuses) == {0, 3}
