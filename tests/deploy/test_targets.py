"""Builds for other CPUs, run under QEMU against the host's engine.

The engine is slow to compile, so each target's library and engine are built once.
"""

import json
import os
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from elftools.elf.elffile import ELFFile

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.base.progress import silent
from leanbeat.cli.commands.export import show
from leanbeat.deploy.artefact import resolve
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.bundle import write_bundle
from leanbeat.deploy.native.targets.build import cross_compile
from leanbeat.deploy.native.targets.instructions import count_instructions
from leanbeat.deploy.native.targets.runner import TargetRunner, beats_to_check
from leanbeat.deploy.native.targets.table import MICROCONTROLLERS, TARGETS
from leanbeat.deploy.runner import run_all
from leanbeat.deploy.runners.native import NativeRunner
from leanbeat.pipeline.cross_builds import add_target
from leanbeat.train.recipes import MODELS
from tests.deploy.cross_engine import Job, engine_for

pytestmark = pytest.mark.slow

# On first use, the libc of one example takes nearly as long to build as all the rest.
WITH_EXAMPLES = bool(os.environ.get("LEANBEAT_TEST_EXAMPLES"))


def needs_qemu(name):
    target = TARGETS[name]
    reason = f"needs {target.emulator}, from Debian's {target.package}"
    return pytest.mark.skipif(not shutil.which(target.emulator), reason=reason)


def on(name, *values):
    return pytest.param(name, *values, marks=needs_qemu(name))


def assert_close(actual, expected, share=2e-5):
    np.testing.assert_allclose(actual, expected, 0, share * max(1, np.abs(expected).max()))


@pytest.mark.parametrize(
    ("name", "cpu", "lacks"),
    [
        on("aarch64", "cortex-a53", "neon-dot"),
        on("aarch64", "max", None),
        on("cortex-m4", None, None),
        on("x86-64", "Nehalem", "avx2"),
    ],
)
def test_random_graphs_give_the_hosts_outputs_on_every_kernel(
    name, cpu, lacks, random_graph, any_layout, emptied
):
    engine, target = engine_for(TARGETS[name]), TARGETS[name]
    best = engine.best_kernels(cpu)
    assert best + 1 == (target.kernel_number(lacks) if lacks else len(target.kernels))
    jobs, expected = [], []
    for seed in range(130):
        graph, folder = random_graph(seed), emptied()
        write_bundle(Graph(graph.save(folder / "model.onnx")), folder, target.default_kernels)
        weights, beats = (folder / "weights.bin").read_bytes(), graph.beats(2)
        jobs += [Job(weights, beats, kernels) for kernels in range(best + 1)]
        expected += [NativeRunner(folder, 1)(beats)] * (best + 1)
    for outputs, wanted in zip(engine.run(jobs, cpu), expected, strict=True):
        assert_close(outputs, wanted)

    for job, message in (
        (Job(weights, beats, best + 1), "lacks those kernels"),
        (Job(weights[:-4], beats, 0), "refused the weights"),
        (Job(weights, np.tile(beats, 2), 0), "wrong length"),
    ):
        with pytest.raises(LeanbeatError, match=message):
            engine.run([job], cpu)


@pytest.fixture(scope="module")
def built(pruned_run, tmp_path_factory):
    """The folder and the build of a real int8 model."""

    @cache
    def build(name):
        folder = tmp_path_factory.mktemp("targets") / '-a "b" $c, é\'s @bundle'
        graph = Graph(pruned_run / "model.int8.onnx")
        write_bundle(graph, folder, TARGETS[name].default_kernels, "ecg")
        return folder, cross_compile(folder, name, example=WITH_EXAMPLES)

    return build


@pytest.mark.parametrize(
    ("name", "cpu"),
    [
        on("aarch64", None),
        on("aarch64", "cortex-a53"),
        on("cortex-m4", None),
        on("cortex-m55", None),
        on("x86-64", None),
        on("x86-64", "Nehalem"),
    ],
)
def test_a_real_model_gives_the_hosts_logits_within_its_stack(name, cpu, built, splits):
    (folder, build), beats = built(name), splits.test.windows[:16]
    assert build.report["not_run"] is None
    expected = NativeRunner(folder, 1, "portable")(beats)
    best, portable = TargetRunner(build, cpu), TargetRunner(build, cpu, kernels=0)
    assert_close(portable(beats), expected)
    assert_close(best(beats), expected, 1e-2)  # other kernels may round an input the other way
    assert portable.kernels == build.target.kernels[0]
    for runner in (best, portable):
        assert 100 < runner.painted_stack_bytes <= build.report["ram"]["stack_bytes"]


@pytest.mark.parametrize("name", TARGETS)
def test_the_report_adds_up_and_the_files_hold_no_path_of_this_machine(name, built):
    folder, build = built(name)
    report, manifest = build.report, json.loads((folder / "manifest.json").read_text())
    assert report["flash_bytes"] == sum(report["flash"].values())
    assert report["ram_bytes"] == sum(report["ram"].values())
    assert report["flash"]["weights_bytes"] == (folder / "weights.bin").stat().st_size
    assert 0 < report["ram"]["state_bytes"] - manifest["scratch_bytes"] <= 32
    assert {folder / file for file in report["files"]} == set((folder / name).iterdir())
    for file in report["files"]:
        for place in ("leanbeat-", "ziglang/", str(folder.parent), str(Path(__file__).parents[2])):
            assert place.encode() not in (folder / file).read_bytes()


def test_the_heavier_a_model_the_fewer_beats_are_checked(built):
    build = built("cortex-m4")[1]
    manifests = [replace(build.manifest, executed_multiply_adds=work) for work in (0, 1e7, 1e10)]
    light, usual, heavy = (beats_to_check(replace(build, manifest=each)) for each in manifests)
    assert light > usual > heavy > 1


def test_the_firmware_is_hard_float_and_as_large_as_reported(built):
    folder, build = built("cortex-m4")
    with (folder / "cortex-m4" / "mps2-an386.elf").open("rb") as stream:
        elf = ELFFile(stream)
        assert elf["e_flags"] & 0x400  # EF_ARM_ABI_FLOAT_HARD
        assert elf.get_section_by_name(".weights").data() == (folder / "weights.bin").read_bytes()
        flash = sum(segment["p_filesz"] for segment in elf.iter_segments("PT_LOAD"))
    assert b".note.GNU-stack" not in (folder / "cortex-m4" / "libmodel.a").read_bytes()
    assert abs(flash - build.report["flash_bytes"]) < 4096  # its startup, harness and memcpy


@pytest.mark.skipif(not WITH_EXAMPLES, reason="builds two libcs: set LEANBEAT_TEST_EXAMPLES=1")
@pytest.mark.parametrize("name", [on("aarch64"), on("x86-64")])
def test_the_static_example_labels_beats(name, built, splits):
    folder, beats = built(name)[0], splits.test.windows[:4]
    done = subprocess.run(
        [TARGETS[name].emulator, f"{name}/example"],
        cwd=folder,
        input="\n".join(" ".join(map(str, beat[0])) for beat in beats),
        capture_output=True,
        text=True,
        timeout=60,
        check=True,
    )
    lines = np.array([line.split() for line in done.stdout.splitlines()])
    logits = NativeRunner(folder, 1)(beats)
    assert list(lines[:, 0]) == ["NSVF"[best] for best in logits.argmax(axis=1)]
    assert_close(lines[:, 1:].astype(float), logits, 1e-2)


def stand_in(folder, weights=64, scratch=100):
    """A bundle of any length around stand_in_model.c."""
    macros = {"LEADS": 1, "SAMPLES": 100, "LONGEST": 300, "ANY_LENGTH": 1, "CLASSES": 2}
    macros["WEIGHTS_BYTES"] = weights
    (folder / "model.h").write_text(
        "".join(f"#define PORT_{name} {value}\n" for name, value in macros.items())
        + f"""#include <stddef.h>
        typedef struct {{ int kernels; float scratch[{scratch}]; }} port_state;
        int port_init(port_state *, const void *, size_t);
        void port_run(port_state *, const float *, float *);
        int port_run_length(port_state *, const float *, size_t, float *);
        """
    )
    shutil.copy(Path(__file__).with_name("stand_in_model.c"), folder / "model.c")
    (folder / "main.c").touch()
    (folder / "weights.bin").write_bytes(bytes([7]) * weights)
    manifest = dict.fromkeys(("format", "parameters", "nonzero_parameters", "multiply_adds"), 1)
    manifest |= {"prefix": "port", "precision": "fp32", "input_shape": [1, 100], "layers": []}
    manifest["card"] = MODELS["spp-net"].card().to_dict()
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


@pytest.mark.parametrize("name", [on(name) for name in TARGETS])
def test_beats_keep_their_lengths_and_a_known_frame_is_counted(name, tmp_path):
    build = cross_compile(stand_in(tmp_path), name, example=False)
    runner, lengths = TargetRunner(build), np.array([300, 32, 77, 32])
    windows = np.where(np.arange(300) < lengths[:, None, None], 0.5, np.nan)
    logits = run_all(runner, windows, "", silent)
    assert logits.tolist() == [[length / 2, length] for length in lengths]

    ram = build.report["ram"]
    assert ram["state_bytes"] == 404 and ram["static_bytes"] in (108, 112)  # by a pointer's size
    assert 5000 <= runner.painted_stack_bytes <= ram["stack_bytes"] < 5600
    with pytest.raises(LeanbeatError, match="wrong length"):
        runner(np.zeros((1, 1, 301)))


@needs_qemu("cortex-m4")
def test_a_channels_last_beat_is_sent_with_its_own_length(tmp_path):
    build = cross_compile(stand_in(tmp_path), "cortex-m4")
    card = build.manifest.card
    card = replace(card, input=replace(card.input, channels_last=True))
    build = replace(build, manifest=replace(build.manifest, card=card), input_shape=(100, 1))
    assert TargetRunner(build)(np.full((1, 100, 1), 0.5)).tolist() == [[50, 100]]


@pytest.mark.parametrize("name", [on(name) for name in MICROCONTROLLERS])
def test_a_known_loop_is_counted_through_many_turns_of_the_clock(name, tmp_path):
    build = cross_compile(stand_in(tmp_path), name)
    for turns in (100, 10_000_000):
        counted = count_instructions(build, np.full((1, 100), turns))
        assert counted == pytest.approx(3 * turns, rel=2e-6, abs=20)


@needs_qemu("cortex-m4")
def test_a_hang_a_fault_and_wrong_settings_each_get_a_message(tmp_path):
    build = cross_compile(stand_in(tmp_path), "cortex-m4")
    with pytest.raises(LeanbeatError, match=r"stopped after 0\.5 s"):
        TargetRunner(build, timeout_s=0.5)(np.full((1, 1, 50), -1))
    with pytest.raises(LeanbeatError, match="under qemu-system-arm: the CPU faulted"):
        TargetRunner(build)(np.full((1, 1, 50), -2))
    with pytest.raises(LeanbeatError, match="z80"):
        TargetRunner(build, "z80")(np.zeros((1, 1, 50)))
    with pytest.raises(InputError, match="not a CPU's name"):
        TargetRunner(build, "max,neon=off")
    with pytest.raises(InputError, match=r"use 0 \(dsp\)"):
        TargetRunner(build, kernels=1)


@pytest.mark.parametrize("size", [{"weights": 17 << 20}, {"scratch": 1 << 20}])
def test_a_model_too_large_for_the_board_is_built_and_sized_but_not_run(size, tmp_path):
    cross_compile(stand_in(tmp_path), "cortex-m4")  # its firmware must not be left behind
    build = cross_compile(stand_in(tmp_path, **size), "cortex-m4")
    assert "too large" in build.report["not_run"]
    assert {path.name for path in (tmp_path / "cortex-m4").iterdir()} == {"libmodel.a", "weights.h"}
    assert build.report["flash"]["weights_bytes"] == size.get("weights", 64)
    assert build.report["ram"]["state_bytes"] == 4 + 4 * size.get("scratch", 100)
    with pytest.raises(InputError, match="too large"):
        TargetRunner(build)


def test_with_no_qemu_it_is_built_and_the_package_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.chdir(stand_in(tmp_path))
    build = cross_compile(Path(), "cortex-m4")
    assert "Debian package qemu-system-arm" in build.report["not_run"]
    assert (tmp_path / "cortex-m4" / "mps2-an386.elf").exists()
    with pytest.raises(InputError, match="Debian package qemu-system-arm"):
        TargetRunner(build)


@needs_qemu("cortex-m4")
def test_export_reports_a_checked_build_and_leaves_no_stale_one(cli, pruned_run, database):
    command = ("export", pruned_run / "model.int8.onnx", "--out", "e", "--data", database)
    report = cli(*command, "--to", "native", "--target", "cortex-m4", "--json").json
    [check] = report["target"]["checks"]
    assert check["passed"] and check["emulator"] == "qemu-system-arm" and check["error"] < 1e-4
    assert report["target"]["flash_bytes"] > report["bytes"] and Path("e/cortex-m4").is_dir()
    assert json.loads(Path("e/manifest.json").read_text())["packed_for"] == "portable"
    assert check["kernels"] == "dsp" and f"{report['target']['instructions']:,} ins" in show(report)
    assert "Flash:" in show(report) and "Under qemu-system-arm" in show(report)

    assert cli(*command, "--to", "native").status == 0 and not Path("e/cortex-m4").exists()
    assert "use --to native" in cli(*command, "--to", "onnx", "--target", "aarch64").err
    wrong = ("--to", "native", "--target", "aarch64", "--kernels", "avx2")
    assert "use one of portable, neon, neon-dot" in cli(*command, *wrong).err


@needs_qemu("cortex-m55")
def test_bench_and_export_count_alike_and_bench_compiles_no_ones_bundle(cli):
    path, target = resolve("beatnet", int8="onnx").file, ("--target", "cortex-m55")
    Path("b.csv").write_text("model,engine,precision,instructions\n")  # as an earlier run left it
    [row] = cli("bench", path, *target, "--csv", "b.csv", "--json").json["results"]
    built = cli("export", path, "--to", "native", *target, "--out", "e", "--json").json["target"]
    assert row["instructions"] == pytest.approx(built["instructions"], rel=0.02)
    assert (row["flash_bytes"], row["ram_bytes"]) == (built["flash_bytes"], built["ram_bytes"])
    assert f",{row['instructions']}" in Path("b.csv").read_text()
    assert "give the ONNX file" in cli("bench", "e", *target).err


@needs_qemu("cortex-m4")
def test_a_build_that_differs_from_the_host_is_refused(built, splits, pruned_run, monkeypatch):
    monkeypatch.setattr(
        "leanbeat.pipeline.cross_builds.cross_compile", lambda *_: built("cortex-m4")[1]
    )
    other = built("cortex-m4")[0].with_name("float")
    write_bundle(Graph(pruned_run / "model.onnx"), other, "portable")
    with pytest.raises(LeanbeatError, match="the cortex-m4 build only is within"):
        add_target(resolve(other), "cortex-m4", splits.test.windows[:4], None)


def test_an_unknown_target_and_a_broken_bundle_are_refused(tmp_path):
    with pytest.raises(InputError, match="x86-64, aarch64, armv7, cortex-m4"):
        cross_compile(tmp_path, "riscv")
    with pytest.raises(InputError, match="not a whole bundle"):
        cross_compile(tmp_path, "cortex-m4")
    manifest = stand_in(tmp_path) / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"port"', '"a; b"'))
    with pytest.raises(InputError, match="cannot prefix C symbols"):
        cross_compile(tmp_path, "cortex-m4")
    assert not (tmp_path / "cortex-m4").exists()
