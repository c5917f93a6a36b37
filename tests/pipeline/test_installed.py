"""The built wheel, in a folder whose own files have the names of leanbeat's packages."""

import json
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
TRAP = "open('ran', 'a').write(__name__)\nMINE = True\n"


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Of an environment that has the wheel, and borrows this one's dependencies."""
    folder = tmp_path_factory.mktemp("installed")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True)
    venv.create(folder / "env", symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": folder / "env"}))
    [wheel] = folder.glob("*.whl")
    subprocess.run([sys.executable, "-m", "zipfile", "-e", wheel, site], check=True)
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "env" / "bin" / "python"


@pytest.fixture
def run(python, tmp_path):
    for name in ("train.py", "bench.py", "ecg.py", "compress.py", "deploy/__init__.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(TRAP)

    def run(*arguments):
        done = subprocess.run([python, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "Warning" not in done.stderr
        return done.stdout

    return run


def test_the_main_job_runs_on_the_shipped_model_and_none_of_the_users_files(
    run, database, tmp_path
):
    assert str(ROOT) not in run("-c", "import leanbeat; print(leanbeat.__file__)")
    options = ("--ratio", "0.9", "--epochs", "0.1", "--data", database, "--json")
    assert json.loads(run("-m", "compress.prune", *options))["card"]["trained"]
    options = ("runs/pruned/native", "--seconds", "0", "--data", database, "--json")
    assert json.loads(run("-m", "bench.latency", *options))["results"][0]["peak_memory_bytes"] > 0
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "module", ["train.fit", "compress.quantize", "compress.distill", "deploy.export", "leanbeat"]
)
def test_every_module_form_is_leanbeats(run, tmp_path, module):
    assert run("-m", module, "--help").startswith("usage: leanbeat")
    assert not (tmp_path / "ran").exists()


def test_the_api_leaves_the_user_their_own_modules(run, pruned_run, tmp_path):
    script = """
import sys, numpy, bench, leanbeat
runners = [leanbeat.load(sys.argv[1] + name) for name in ("/native", "/model.onnx")]
assert "torch" not in sys.modules
runners.append(leanbeat.load(sys.argv[1]))
assert open("ran").read() == "bench"
import train
assert train.MINE and sys.modules["bench"] is bench
runners.append(leanbeat.load("hprnet"))
assert sys.modules["train"] is train
print([runner(numpy.zeros((40, 1, 128))).shape for runner in runners])
"""
    assert run("-c", script, pruned_run).strip() == str([(40, 4)] * 4)
