"""What a kit tells the owner of each kind of machine. The machines are described, and not real."""

import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from leanbeat.deploy.tensorrt import pack
from leanbeat.deploy.tensorrt.target import machine, script
from leanbeat.deploy.tensorrt.target.machine import CLASSIC, RTX, Machine

RELEASED = Path(__file__).parents[2] / "fixtures/kit-1"
JETPACK_5 = Machine((3, 8), (11, 4), "", (35, 4), {})
JETPACK_6 = Machine((3, 10), (12, 6), "", (36, 4), {})
CUDA_12 = Machine((3, 11), (12, 4), "550.54.15", None, {})
APT = "sudo apt install python3-libnvinfer"


@pytest.mark.parametrize(
    ("own", "bindings", "classic"),
    [
        (JETPACK_5, "pip install cuda-python==11.8.2", APT),
        (JETPACK_6, "pip install 'cuda-bindings==12.*'", APT),
        (CUDA_12, "pip install 'cuda-bindings==12.*'", "pip install tensorrt-cu12`"),
        (replace(CUDA_12, cuda=(14, 0)), "'cuda-bindings==13.*'", "pip install tensorrt-cu13`"),
        (Machine((3, 8), (10, 2), "", (32, 7), {}), "cuda-python", "upgrade to JetPack 5.1"),
    ],
)
def test_the_install_line_suits_the_machine(own, bindings, classic):
    assert bindings in own.bindings_fix() and classic in own.library_fix(CLASSIC)


def test_a_jetson_is_known_by_its_release_file(monkeypatch):
    def text(path, errors):
        if path.name != "nv_tegra_release":
            raise FileNotFoundError
        return "# R36 (release), REVISION: 4.3, GCID: 1, BOARD: generic, EABI: aarch64\n"

    monkeypatch.setattr(machine.Path, "read_text", text)
    monkeypatch.setattr(machine, "_packages", dict)
    assert "on JetPack 6 (Jetson Linux 36.4)" in machine.this_machine().platform


def check(capsys):
    return script.main(RELEASED, ["--check"]), capsys.readouterr().out


def test_builds_for_a_newer_cuda_are_named_with_the_lines_that_replace_them(mock_gpu, capsys):
    packages = dict.fromkeys(("tensorrt", "tensorrt-cu13", "tensorrt-cu13-libs"), "11.4")
    mock_gpu.machine = replace(CUDA_12, packages=packages | {"cuda-bindings": "13.5.1"})
    mock_gpu.count = 0  # as bindings that are newer than the driver find
    status, text = check(capsys)
    assert status == 2 and "driver 550.54.15 for CUDA 12.4" in text
    assert "cuda-bindings 13.5.1 is for CUDA 13" in text and "'cuda-bindings==12.*'" in text
    removal = "pip uninstall -y tensorrt tensorrt-cu13 tensorrt-cu13-libs"
    assert f"`{removal} && pip install tensorrt-cu12`" in text
    assert "pip install tensorrt-rtx-cu12" in text


@pytest.mark.parametrize(
    ("own", "installed", "capability", "status", "words"),
    [
        (JETPACK_5, (CLASSIC, "8.5.2.2"), (7, 2), 0, "built with TensorRT 8.5.2.2.\nIt all fits"),
        (replace(JETPACK_5, jetson_linux=(35, 1)), (CLASSIC, "8.4.1"), (8, 7), 2, "JetPack 5.1 or"),
        (JETPACK_6, (RTX, "1.7"), (8, 7), 2, APT),
        (CUDA_12, (RTX, "1.7"), (9, 0), 2, "does not run on compute capability 9.0"),
        (CUDA_12, (RTX, "1.7"), (7, 5), 2, "builds no int8 matrix product for Turing"),
        (CUDA_12, (RTX, "1.7"), (8, 9), 0, "It all fits"),
    ],
)
def test_the_check_says_whether_it_all_fits(
    mock_gpu, capsys, own, installed, capability, status, words
):
    mock_gpu.machine, mock_gpu.capability = own, capability
    api = mock_gpu.use(*installed)
    found, text = check(capsys)
    assert found == status and words in text
    assert not any(kind == "Builder" for kind, _, _ in api.used)


ON_MOCKS = """
import sys
from pathlib import Path
import mocks
from leanbeat_kit import cuda, execute, script
gpu = mocks.MockCuda(cuda.runtime(), has_gpu=True)
cuda.runtime = execute.runtime = lambda: gpu
sys.modules["tensorrt"] = mocks.mock_tensorrt("tensorrt", "8.5.2.2", gpu)
sys.exit(script.main(Path("."), ["--check"]) or script.main(Path("."), ["--seconds", "0"]))
"""


@pytest.mark.parametrize("name", ["kit-1", "kit-2"])
def test_a_kit_runs_on_the_python_of_jetpack_5(tmp_path, name):
    if not (python := os.environ.get("LEANBEAT_PYTHON_38")):
        pytest.skip(
            "set LEANBEAT_PYTHON_38 to a Python 3.8 with onnxruntime and cuda-python 11.8.2"
        )
    kit = Path(shutil.copytree(RELEASED.with_name(name), tmp_path / "kit"))
    pack.write_script(kit)
    shutil.copy(Path(__file__).with_name("mocks.py"), kit)
    done = subprocess.run([python, "-c", ON_MOCKS], cwd=kit, capture_output=True, text=True)
    assert done.returncode == 0 and "was run on Mock GPU" in done.stdout, done.stderr
