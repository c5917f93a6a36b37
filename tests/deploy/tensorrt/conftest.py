"""Mocks of the CUDA runtime and of TensorRT. They exercise leanbeat's logic, and are no GPU.

The mock stream does its work only when it is waited for, so a missing wait gives wrong logits.
Its clock gives each kind of work a fixed cost. A mock plan is the ONNX file, run by ONNX Runtime.
"""

import ctypes
import enum
import itertools
import sys
import weakref
from types import ModuleType, SimpleNamespace

import numpy as np
import onnxruntime
import pytest

from leanbeat.cli.main import main
from leanbeat.deploy.tensorrt.target import cuda
from leanbeat.deploy.tensorrt.target.library import any_gpu, library

COST_US = {"copy": 10, "launches": 100, "graph": 40}
_HAS_GPU = any_gpu()[0] is not None
Status = enum.IntEnum(
    "Status", {"cudaSuccess": 0, "cudaErrorNoDevice": 100, "cudaErrorCapture": 901}
)


def floats_at(address, shape):
    array = (ctypes.c_float * int(np.prod(shape))).from_address(address)
    return np.ctypeslib.as_array(array).reshape(shape)


class MockCuda:
    """Each call first goes to the real bindings, which check its arguments and find no driver."""

    def __init__(self, real):
        self.real, self.calls, self.live = real, [], {}
        self.name, self.capability, self.count = b"Mock GPU", (8, 6), 1
        self.clock_us, self.queue, self.capture, self.spoiled = 0, [], None, False
        self._handles = itertools.count(1)

    def __getattr__(self, name):
        real = getattr(self.real, name)
        if isinstance(real, type | int):
            return real

        def function(*arguments):
            count = None if _HAS_GPU else len(real(*arguments))
            self.calls.append(name)
            result = getattr(type(self), f"_{name}")(self, *arguments)
            if not isinstance(result, tuple):
                result = (Status.cudaSuccess, *([] if result is None else [result]))
            assert count in (None, len(result)), name
            return result

        return function

    def put(self, cost, work):
        (self.queue if self.capture is None else self.capture).append((cost, work))

    def within(self, address, size, kind):
        return self.live[address][0] == kind and size <= self.live[address][1].nbytes

    def _new(self, *arguments):
        self.live[handle := next(self._handles)] = arguments
        return handle

    def _allocate(self, size, kind):
        memory = np.full(size // 4, np.nan, np.float32)
        self.live[memory.ctypes.data] = kind, memory
        return memory.ctypes.data

    def _free(self, handle):
        del self.live[handle]

    def _wait(self, handle):
        assert self.capture is None and handle in self.live
        while self.queue:
            cost, work = self.queue.pop(0)
            self.clock_us += COST_US.get(cost, 0)
            work()

    _cudaStreamCreateWithFlags = _cudaEventCreate = _new
    _cudaStreamSynchronize = _cudaEventSynchronize = _wait
    _cudaFree = _cudaFreeHost = _cudaStreamDestroy = _cudaEventDestroy = _free
    _cudaGraphDestroy = _cudaGraphExecDestroy = _free

    def _cudaGetDeviceCount(self):
        return self.count or (Status.cudaErrorNoDevice, None)

    def _cudaGetDevice(self):
        return 0

    def _cudaDriverGetVersion(self):
        return 13010

    def _cudaGetLastError(self):
        return None

    def _cudaGetDeviceProperties(self, device):
        properties = self.real.cudaDeviceProp()
        properties.name, (properties.major, properties.minor) = (
            self.name.ljust(256, b"\0"),
            self.capability,
        )
        return properties

    def _cudaMalloc(self, size):
        return self._allocate(size, "device")

    def _cudaMallocHost(self, size):
        return self._allocate(size, "pinned")

    def _cudaMemcpyAsync(self, target, source, size, kind, stream):
        device, host = (target, source) if kind.name.endswith("ToDevice") else (source, target)
        assert self.within(device, size, "device") and self.within(host, size, "pinned")
        self.put("copy", lambda: ctypes.memmove(target, source, size))

    def _cudaEventRecord(self, event, stream):
        self.put(None, lambda: self.live.update({event: self.clock_us}))

    def _cudaEventElapsedTime(self, start, end):
        return (self.live[end] - self.live[start]) / 1e3

    def _cudaStreamBeginCapture(self, stream, mode):
        self.capture, self.spoiled = [], False

    def _cudaStreamEndCapture(self, stream):
        work, self.capture = self.capture, None
        return (Status.cudaErrorCapture, None) if self.spoiled else self._new(*work)

    def _cudaGraphInstantiate(self, graph, flags):
        return self._new(*self.live[graph])

    def _cudaGraphLaunch(self, graph, stream):
        steps = self.live[graph]
        self.put("graph", lambda: [work() for _, work in steps])


def mock_tensorrt(name, version, gpu):
    """`used` lists every (class, member, arguments); these are None for what is not called."""
    api = ModuleType(name)
    api.__version__, api.used, api.made = version, [], {}
    api.capturable, api.builds, api.offset = True, True, 0.0

    class Recorded:
        def __getattribute__(self, member):
            value, kind = super().__getattribute__(member), type(self).__name__
            if member.startswith("_"):
                return value
            if not callable(value):
                api.used.append((kind, member, None))
                return value
            return lambda *given: api.used.append((kind, member, given)) or value(*given)

        def __setattr__(self, member, value):
            if not member.startswith("_"):
                api.used.append((type(self).__name__, member, None))
            super().__setattr__(member, value)

        def __init__(self, *arguments):
            self._arguments, api.made[type(self).__name__] = arguments, weakref.proxy(self)
            if hasattr(api, type(self).__name__):
                api.used.append((type(self).__name__, "__init__", arguments))

    class Members:
        def __init__(self, kind):
            self.kind = kind

        def __getattr__(self, member):
            api.used.append((self.kind, member, None))
            return type(self.kind, (str,), {"__int__": lambda _: 1})(member)

    class ILogger:
        Severity = Members("ILogger.Severity")

    class INetworkDefinition(Recorded):
        pass

    class IRuntimeConfig(Recorded):
        pass

    class IOptimizationProfile(Recorded):
        def set_shape(self, tensor, least, usual, most):
            pass

    class ITimingCache(Recorded):
        def serialize(self):
            return self._arguments[0] + b"timed "

    class IBuilderConfig(Recorded):
        def set_flag(self, flag):
            pass

        clear_flag = add_optimization_profile = set_flag

        def set_compute_capability(self, capability, index):
            return True

        def create_timing_cache(self, content):
            return ITimingCache(content)

        def set_timing_cache(self, cache, ignore_mismatch):
            return not cache._arguments[0].replace(b"timed ", b"")

    class ParserError(Recorded):
        def node(self):
            return 0

        def desc(self):
            return "no importer"

        node_name = node_operator = desc

    class OnnxParser(Recorded):
        num_errors = 1

        def parse(self, content):
            self._arguments[0]._graph = content
            return api.builds != "unparsed"

        def get_error(self, index):
            return ParserError()

    class Builder(Recorded):
        def create_network(self, flags):
            return INetworkDefinition()

        def create_builder_config(self):
            return IBuilderConfig()

        def create_optimization_profile(self):
            return IOptimizationProfile()

        def build_serialized_network(self, network, config):
            if not api.builds:
                self._arguments[0].log(1, "out of tactics")
            return network._graph if api.builds else None

    class IExecutionContext(Recorded):
        def set_input_shape(self, tensor, shape):
            self._shape, self._addresses, self._ready = shape, {}, False
            return True

        def get_tensor_shape(self, tensor):
            return self._run(np.zeros(self._shape, np.float32)).shape

        def set_tensor_address(self, tensor, address):
            self._addresses[tensor] = address
            return True

        def is_stream_capturable(self, stream):
            return api.capturable

        def _run(self, beats):
            session, names = self._arguments
            return session.run(None, {names[0]: beats})[0] + api.offset

        def execute_async_v3(self, stream):
            if gpu.capture is not None and not (api.capturable and self._ready):
                gpu.spoiled = True
                return False
            self._ready, shape = True, self._shape
            source, target = map(self._addresses.get, self._arguments[1])

            def work():
                assert shape == self._shape and gpu.within(source, 4 * np.prod(shape), "device")
                logits = self._run(floats_at(source, shape))
                assert gpu.within(target, logits.nbytes, "device")
                floats_at(target, logits.shape)[:] = logits

            gpu.put("launches", work)
            return True

    class ICudaEngine(Recorded):
        num_io_tensors = 2

        def get_tensor_name(self, index):
            return self._arguments[1][index]

        def get_tensor_dtype(self, tensor):
            return "FLOAT"

        def create_runtime_config(self):
            return IRuntimeConfig()

        def create_execution_context(self, config=None):
            return IExecutionContext(*self._arguments)

    class Runtime(Recorded):
        def deserialize_cuda_engine(self, plan):
            assert self.engine_host_code_allowed is False
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads = 1
            session = onnxruntime.InferenceSession(plan, options, ["CPUExecutionProvider"])
            return ICudaEngine(
                session, [session.get_inputs()[0].name, session.get_outputs()[0].name]
            )

    api.ILogger, api.Builder, api.OnnxParser, api.Runtime = ILogger, Builder, OnnxParser, Runtime
    for kind in (
        *("BuilderFlag", "NetworkDefinitionCreationFlag", "DataType", "ComputeCapability"),
        *("CudaGraphStrategy", "DynamicShapesKernelSpecializationStrategy"),
    ):
        setattr(api, kind, Members(kind))
    return api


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
    gpu = MockCuda(pytest.importorskip("cuda.bindings.runtime"))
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
