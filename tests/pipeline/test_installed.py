"""The built wheel, beside a project whose own modules have the names of leanbeat's folders."""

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
    (site / "borrowed.pth").write_text(str(Path(pytest.__file__).parents[1]))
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


@pytest.mark.slow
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


@pytest.mark.parametrize("package", [False, True])
def test_a_neighbouring_project_behaves_as_if_leanbeat_were_not_installed(
    python, tmp_path, package
):
    modules = ("train.loop", "bench.latency", "deploy.export", "compress", "ecg", "base", "gateway")
    for module in modules:
        path = tmp_path / f"{module.replace('.', '/')}.py"
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"print('my {module}')\n")
        if package and "." in module:
            path.with_name("__init__.py").touch()
    for module in modules:
        for words in (["-m", module], ["-c", f"import {module}"]):
            assert (
                subprocess.check_output([python, *words], cwd=tmp_path)
                == b"my %s\n" % module.encode()
            )
    elsewhere = subprocess.run([python, "-I", "-c", "import train"], capture_output=True, text=True)
    assert "No module named 'train'" in elsewhere.stderr


@pytest.mark.slow
def test_the_api_can_be_called_from_several_threads(run, waves_path):
    script = """
import sys, torch, bench, leanbeat
from concurrent.futures import ThreadPoolExecutor
from torch import nn
torch.manual_seed(0)
network = nn.Sequential(nn.Conv1d(1, 8, 9, 4), nn.ReLU(), nn.Flatten(), nn.Linear(112, 4))
def job(number):
    leanbeat.load("beatnet")
    leanbeat.prune(network, ratio=0.5, epochs=1, data=sys.argv[1], out=f"run{number}")
    return open(f"run{number}/native/weights.bin", "rb").read()
print(len(set(ThreadPoolExecutor(3).map(job, range(3)))), sys.modules["bench"] is bench)
"""
    assert run("-c", script, waves_path).split() == ["1", "True"]
