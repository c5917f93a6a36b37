"""A bundle as a firmware engineer meets it: as C, and from a Python with only NumPy."""

import json
import os
import shutil
import struct
import subprocess
import sys
import zlib
from dataclasses import replace

import numpy as np
import onnx
import pytest

import leanbeat
from leanbeat.base.errors import InputError
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.bundle import write_bundle

needs_cc = pytest.mark.skipif(
    not (shutil.which("cc") and shutil.which("make")), reason="needs cc and make"
)


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def resealed(weights):
    """With the checksum that its other bytes call for."""
    return weights[:8] + struct.pack("<I", zlib.crc32(weights[12:])) + weights[12:]


@pytest.fixture
def bundle(pruned_run, tmp_path):
    return shutil.copytree(pruned_run / "native", tmp_path / "bundle")


@needs_cc
def test_make_builds_an_example_that_labels_beats_with_no_heap(bundle, splits):
    run("make", "CFLAGS=-O2 -Wall -Wextra -pedantic -Werror", cwd=bundle)
    beats = splits.test.windows[:20]
    text = "\r\n".join(", ".join(map(str, beat[0])) for beat in beats)
    lines = [line.split() for line in run("./example", cwd=bundle, input=text).splitlines()]
    logits = leanbeat.load(bundle)(beats)
    assert [line[0] for line in lines] == ["NSVF"[i] for i in logits.argmax(axis=1)]
    np.testing.assert_allclose(np.array(lines)[:, 1:].astype(float), logits, atol=1e-4)
    needed = {
        line.split()[-1].strip("_") for line in run("nm", "-u", bundle / "model.o").splitlines()
    }
    assert all(name.startswith(("mem", "stack_chk", "GLOBAL_OFFSET")) for name in needed), needed


@needs_cc
def test_two_models_link_together_and_class_names_stay_text(pruned_run, tmp_path):
    name = '"}; */ \\ ??/ é\n#error'
    for prefix, file in (("one", "model.onnx"), ("two", "model.int8.onnx")):
        graph = Graph(pruned_run / file)
        graph.card = replace(graph.card, classes=(name, "S", "V", "F"))
        write_bundle(graph, tmp_path / prefix, "portable", prefix)
    (tmp_path / "both.c").write_text("""
        #include <stdio.h>
        #include "one/model.h"
        #include "two/model.h"
        static float weights[ONE_WEIGHTS_BYTES]; static one_state one; static two_state two;
        int main(void) {
            size_t size = fread(weights, 1, sizeof weights, fopen("one/weights.bin", "rb"));
            printf("%d %s|%s", one_init(&one, weights, size),
                   two_explain(two_init(&two, weights, size)), one_class_names[0]);
        }""")
    run(
        "cc", "-std=c99", "-DLB_PORTABLE_ONLY", "both.c", "one/model.c", "two/model.c", cwd=tmp_path
    )
    statuses, printed = run("./a.out", cwd=tmp_path).split("|")
    assert statuses.startswith("0 the weights belong to another model") and printed == name


@pytest.mark.slow
def test_the_loader_needs_only_numpy_and_builds_with_ziglang_alone(bundle, splits, tmp_path):
    np.save(tmp_path / "beats.npy", splits.test.windows)
    script = """
import sys, numpy
before = set(sys.modules)
from engine import Engine
numpy.save("../logits.npy", Engine()(numpy.load("../beats.npy")))
assert {m.split(".")[0] for m in set(sys.modules) - before} - sys.stdlib_module_names <= {"engine", "numpy"}
"""  # noqa: E501
    run(sys.executable, "-c", script, cwd=bundle, env=os.environ | {"PATH": "", "CC": ""})
    expected = leanbeat.load(bundle)(splits.test.windows)
    np.testing.assert_allclose(np.load(tmp_path / "logits.npy"), expected, atol=1e-4)


@needs_cc
def test_names_from_an_onnx_file_stay_out_of_the_c_and_several_inputs_have_places(
    builder, tmp_path
):
    graph, name = builder(2, 16), '*/ "\\\n#error é $(shell false) %s'
    graph.others[name] = (3,)
    graph.then("Conv", graph.weights(3, 2, 16, density=1)).then("Flatten").then("Mul", name)
    model = onnx.load(graph.save(tmp_path / "model.onnx"))
    model.graph.name = model.doc_string = model.producer_name = name
    for node in model.graph.node:
        node.name += name
    onnx.save(model, tmp_path / "model.onnx")
    write_bundle(Graph(tmp_path / "model.onnx"), tmp_path / "b", "portable")
    for path in (*(tmp_path / "b").glob("*.[ch]"), tmp_path / "b/Makefile"):
        assert "#error é" not in path.read_text() and "shell" not in path.read_text()
    assert "#define LEANBEAT_INPUT1_AT 32\n" in (tmp_path / "b/model.h").read_text()

    run("make", "CFLAGS=-DLB_PORTABLE_ONLY -Wall -Werror", cwd=tmp_path / "b")
    beats, gains = graph.beats(1), np.float32([[1, -2, 3]])
    text = " ".join(map(str, [*beats.ravel(), *gains.ravel()]))
    logits = np.array(run("./example", cwd=tmp_path / "b", input=text).split()[1:], float)
    np.testing.assert_allclose([logits], leanbeat.load(tmp_path / "model.onnx")(beats, gains), 1e-3)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda w: w[:-8], "damaged or cut short"),
        (lambda w: w[:-9] + bytes([w[-9] ^ 1]) + w[-8:], "damaged or cut short"),
        (lambda w: b"", "not a leanbeat weights file"),
        (lambda w: w[:4] + b"\5" + w[5:], "another format"),
        (lambda w: resealed(w[:-1] + b"\1"), "different models"),
    ],
)
def test_damaged_or_mismatched_weights_are_refused(bundle, damage, message):
    (bundle / "weights.bin").write_bytes(damage((bundle / "weights.bin").read_bytes()))
    with pytest.raises(InputError, match=message):
        leanbeat.load(bundle)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_saved_by_an_editor_still_opens(bundle, encoding):
    text = json.dumps(json.loads((bundle / "manifest.json").read_text()), indent="\t")
    (bundle / "manifest.json").write_text(text, encoding, newline="\r\n")
    assert leanbeat.load(bundle).classes == ("N", "S", "V", "F")


def test_loading_a_bundle_runs_none_of_its_code(bundle, pruned_run, splits):
    for path in (*bundle.glob("*.[ch]"), bundle / "engine.py", bundle / "Makefile"):
        path.write_text("#error\nraise SystemExit")
    intact, spoiled = leanbeat.load(pruned_run / "native"), leanbeat.load(bundle)
    assert np.array_equal(spoiled(splits.test.windows), intact(splits.test.windows))
