import sys
from types import SimpleNamespace

import pytest

from leanbeat.cli.main import main
from leanbeat.deploy.tensorrt.target import cuda, machine
from leanbeat.deploy.tensorrt.target.library import any_gpu, library
from tests.deploy.tensorrt.mocks import MockCuda, Status, floats_at, mock_tensorrt

_HAS_GPU = any_gpu()[0] is not None


@pytest.fixture
def install(monkeypatch):
    """Puts a module, or None for none, in the place of each TensorRT."""
    libraries = {}

    def put(**modules):
        libraries.clear()
        for name in ("tensorrt", "tensorrt_rtx"):
            monkeypatch.setitem(sys.modules, name, modules.get(name))

    def cached(name):  # in place of the process's own, which must keep the real loggers
        if name not in libraries:
            libraries[name] = library.__wrapped__(name)
        return libraries[name]

    for module in ("library", "plan"):
        monkeypatch.setattr(f"leanbeat.deploy.tensorrt.target.{module}.library", cached)
    return put


@pytest.fixture
def mock_gpu(monkeypatch, install):
    """With a mock of TensorRT 11 as `api`, until `use` puts another there."""
    gpu = MockCuda(pytest.importorskip("cuda.bindings.runtime"), _HAS_GPU)
    gpu.machine = machine.Machine((3, 11), (13, 1), "590.48", None, {})
    monkeypatch.setattr(machine, "this_machine", lambda: gpu.machine)
    for module in ("cuda", "execute"):
        monkeypatch.setattr(f"leanbeat.deploy.tensorrt.target.{module}.runtime", lambda: gpu)
    monkeypatch.setattr("leanbeat.deploy.tensorrt.target.timing.ROUNDS", 1)

    def use(name, version):
        gpu.api = mock_tensorrt(name, version, gpu)
        install(**{name: gpu.api})
        return gpu.api

    gpu.use, gpu.floats_at = use, floats_at
    use("tensorrt", "11.0.0")
    return gpu


@pytest.fixture
def no_gpu(monkeypatch):
    absent = SimpleNamespace(cudaGetDeviceCount=lambda: (Status.cudaErrorNoDevice, None))
    monkeypatch.setattr(cuda, "runtime", lambda: absent)


@pytest.fixture
def rtx(no_gpu):
    """The real TensorRT for RTX, as the builder."""
    return pytest.importorskip("tensorrt_rtx", reason="needs `pip install tensorrt-rtx` (x86-64)")


@pytest.fixture
def export(cli, database):
    def run(model, *options, out="kit"):
        return cli("export", model, "--to", "tensorrt", "--out", out, "--data", database, *options)

    return run


@pytest.fixture(scope="session")
def small_onnx(small_path, database, tmp_path_factory):
    path = tmp_path_factory.mktemp("graph") / "small.onnx"
    words = ["export", small_path, "--to", "onnx", "--out", path, "--data", database]
    assert main(list(map(str, words))) == 0
    return path
