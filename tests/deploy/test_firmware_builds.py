"""A bundle among a firmware's own sources, built as Arduino, PlatformIO and CMake build them."""

import re
import shutil
import struct
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from elftools.elf.elffile import ELFFile

from leanbeat.deploy.artefact import resolve
from leanbeat.deploy.native import bundle as bundles
from leanbeat.deploy.native.targets.machine import Machine
from leanbeat.deploy.native.targets.table import TARGETS
from leanbeat.deploy.native.targets.toolchain import Toolchain
from leanbeat.deploy.runners.native import NativeRunner

pytestmark = pytest.mark.slow

M4 = TARGETS["cortex-m4"]
needs_qemu = pytest.mark.skipif(not shutil.which(M4.emulator), reason=f"needs {M4.emulator}")
BEAT = np.random.default_rng(0).random((1, 4, 64), np.float32)
APPLICATION = """
#include "weights.h"
static ecg_state state;
static float beat[ECG_LEADS * ECG_SAMPLES], logits[ECG_CLASSES];
#ifdef __unix__
#include <stdio.h>
#define lb_main main
#define lb_port_read(to, size) if (!fread(to, size, 1, stdin)) return 1
#define lb_port_write(from, size) fwrite(from, size, 1, stdout)
#else
#include "port.h"
#endif
int lb_main(void) {
    if (ecg_init(&state, ecg_weights, sizeof ecg_weights)) return 11;
    lb_port_read(beat, sizeof beat);
    ecg_run(&state, beat, logits);
    lb_port_write(logits, sizeof logits);
    return 0;
}
"""


@pytest.fixture
def project(tmp_path):
    """A folder with app.c, and the bundle in ecg/."""
    bundles.write_bundle(resolve("beatnet", int8="onnx").graph, tmp_path / "ecg", "portable", "ecg")
    (tmp_path / "app.c").write_text(APPLICATION)
    return tmp_path


def run(*command, cwd, given=b""):
    done = subprocess.run(command, cwd=cwd, input=given, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def assert_hosts_logits(out, project, kernels=None):
    wanted = NativeRunner(project / "ecg", 1, kernels)(BEAT)[0]
    assert np.frombuffer(out, np.float32).tolist() == wanted.tolist()


def test_the_engine_is_out_of_sight_and_only_the_top_folder_holds_sources(project):
    folder = project / "ecg"
    interfaces = {"model.h", "weights.h", "chain.h", "model_for_python.h"}
    assert {path.name for path in folder.glob("*.h")} == interfaces
    assert set(folder.rglob("*.c")) == set(folder.glob("*.c"))


def test_only_the_kernels_that_the_model_uses_are_compiled(project):
    with Toolchain(M4, project / "ecg", project).compile(Path("model.c")).open("rb") as stream:
        names = " ".join(section.name for section in ELFFile(stream).iter_sections())
    assert "lb_run_rows" in names
    assert not re.search("sparse|depthwise|pool|recur|convolve|finish", names)


def test_weights_that_no_microcontroller_holds_are_not_written_as_c(project, monkeypatch):
    monkeypatch.setattr("leanbeat.deploy.native.sources.MOST_WEIGHTS_AS_C", 1000)
    bundles.write_bundle(resolve("beatnet", int8="onnx").graph, project / "large", "portable")
    assert (project / "ecg/weights.c").exists() and not (project / "large/weights.c").exists()


@needs_qemu
@pytest.mark.parametrize(
    ("triple", "cpu"),
    [
        ("thumb-freestanding-eabi", "cortex_m4"),
        ("thumb-freestanding-eabi", M4.cpu),
        (M4.triple, M4.cpu),
    ],
    ids=["soft", "softfp", "hard"],
)
def test_every_source_links_into_firmware_of_any_float_abi(project, triple, cpu):
    target = replace(M4, triple=triple, cpu=cpu, flags=(*M4.flags, "-Wall", "-Werror"))
    tools = Toolchain(target, project / "ecg", project)
    objects = [tools.compile(source) for source in project.rglob("*.c")]
    for path in objects:
        with path.open("rb") as stream:
            assert not ELFFile(stream).get_section_by_name(".symtab").get_symbol_by_name("main")
    program = tools.link_with_port("firmware", *objects).read_bytes()
    assert_hosts_logits(Machine(target).run(program, BEAT.tobytes(), 60), project, "portable")


def test_on_a_desktop_the_examples_give_way_to_the_users_main(project):
    folder = project / "ecg"
    run("cc", "-ffp-contract=off", "-c", *folder.glob("*.c"), cwd=folder)
    objects = sorted(folder.glob("*.o"))
    run("cc", *objects, "-Iecg", "app.c", "-lm", "-o", "app", cwd=project)
    assert_hosts_logits(run("./app", cwd=project, given=BEAT.tobytes()), project)
    run("cc", *objects, "-lm", "-o", "alone", cwd=folder)
    line = run("./alone", cwd=folder, given=" ".join(map(str, BEAT.flat)).encode())
    assert_hosts_logits(np.array(line.split()[1:], np.float32).tobytes(), project)


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs cmake")
def test_cmake_builds_it_within_a_project_and_by_itself(project):
    (project / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(app C)\nadd_subdirectory(ecg)\n"
        "add_executable(app app.c)\ntarget_link_libraries(app PRIVATE ecg_model)\n"
    )
    for source, out in ((".", "within"), ("ecg", "alone")):
        run("cmake", "-S", source, "-B", out, "-DCMAKE_BUILD_TYPE=Debug", cwd=project)
        run("cmake", "--build", out, cwd=project)
    assert_hosts_logits(run("within/app", cwd=project, given=BEAT.tobytes()), project)
    assert not (project / "within/ecg/example").exists()
    assert run("../alone/stream", "360", cwd=project / "ecg", given=b"0\n" * 4000).count(b"flat")


@needs_qemu
@pytest.mark.parametrize("flags", [(), ("-mno-unaligned-access",)])
def test_word_copies_agree_with_bytewise_ones(flags, tmp_path):
    templates = Path(bundles.__file__).with_name("templates")
    tools = Toolchain(replace(M4, flags=(*M4.flags, *flags)), templates, tmp_path)
    program = tools.link_with_port(
        "copies", tools.compile(Path(__file__).with_name("word_copies.c"))
    )
    assert struct.unpack("<2I", Machine(M4).run(program.read_bytes(), b"", 60)) == (9720, 0)
