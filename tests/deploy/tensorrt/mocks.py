"""Mocks of the CUDA runtime and of TensorRT. They exercise leanbeat's logic, and are no GPU.

The mock stream does its work only when it is waited for, so a missing wait gives wrong logits.
Its clock gives each kind of work a fixed cost. A mock plan is the ONNX file, run by ONNX Runtime.
It keeps to Python 3.8 and imports nothing of leanbeat, so that a kit can be tried as on JetPack 5.
"""

import ctypes
import enum
import itertools
import json
import weakref
from types import ModuleType

import numpy as np
import onnxruntime

COST_US = {"copy": 10, "launches": 100, "graph": 40}
RTX_CAPABILITIES = ("SM75", "SM80", "SM86", "SM89", "SM120", "SM121")
Status = enum.IntEnum(
    "Status", {"cudaSuccess": 0, "cudaErrorNoDevice": 100, "cudaErrorCapture": 901}
)


def floats_at(address, shape):
    array = (ctypes.c_float * int(np.prod(shape))).from_address(address)
    return np.ctypeslib.as_array(array).reshape(shape)


class MockCuda:
    """Each call first goes to the real bindings, which check its arguments and find no driver."""

    def __init__(self, real, has_gpu=False):
        self.has_gpu = has_gpu
        self.real, self.calls, self.live = real, [], {}
        self.name, self.capability, self.count = b"Mock GPU", (8, 6), 1
        self.clock_us, self.queue, self.capture, self.spoiled = 0, [], None, False
        self._handles = itertools.count(1)

    def __getattr__(self, name):
        real = getattr(self.real, name)
        if isinstance(real, (type, int)):
            return real

        def function(*arguments):
            count = None if self.has_gpu else len(real(*arguments))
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
        blocks = [(at, own[1]) for at, own in self.live.items() if at > 1e6 and own[0] == kind]
        return any(
            at <= address <= at + block.nbytes - size and (address - at) % 256 == 0
            for at, block in blocks
        )

    def _new(self, *arguments):
        handle = next(self._handles)
        self.live[handle] = arguments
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

    def _cudaGraphInstantiateWithFlags(self, graph, flags):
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
            if self.kind == "ComputeCapability" and member not in RTX_CAPABILITIES:
                raise AttributeError(member)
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
        def __init__(self, session):
            super().__init__()
            self._session, self._shapes, self._addresses = session, {}, {}
            self._outputs = [tensor.name for tensor in session.get_outputs()]

        def set_input_shape(self, tensor, shape):
            self._shapes, self._addresses, self._ready = {**self._shapes, tensor: shape}, {}, False
            return True

        def get_tensor_shape(self, tensor):
            zeros = {name: np.zeros(shape, np.float32) for name, shape in self._shapes.items()}
            return self._session.run([tensor], zeros)[0].shape

        def set_tensor_address(self, tensor, address):
            self._addresses[tensor] = address
            return True

        def is_stream_capturable(self, stream):
            return api.capturable

        def execute_async_v3(self, stream):
            if gpu.capture is not None and not (api.capturable and self._ready):
                gpu.spoiled = True
                return False
            self._ready, shapes, addresses = True, self._shapes, dict(self._addresses)

            def tensor(name, shape):
                assert gpu.within(addresses[name], 4 * np.prod(shape), "device")
                return floats_at(addresses[name], shape)

            def work():
                assert shapes == self._shapes
                found = self._session.run(None, {n: tensor(n, s) for n, s in shapes.items()})
                for name, values in zip(self._outputs, found):
                    tensor(name, values.shape)[:] = values + api.offset

            gpu.put("launches", work)
            return True

    class EngineInspector(Recorded):
        def get_engine_information(self, form):
            """In the form of NVIDIA's developer guide."""
            assert self.execution_context._shapes
            layers = [
                {"Name": kind, "LayerType": kind, "Inputs": [{"Format/Datatype": datatype}]}
                for kind, datatype in (
                    ("Reformat", "Row major linear FP32"),
                    ("CaskConvolution", "Thirty-two wide channel vectorized row major Int8 format"),
                    ("CaskGemmMatrixMultiply", "Row major linear FP16 format"),
                )
            ]
            return json.dumps({"Layers": layers})

    class ICudaEngine(Recorded):
        @property
        def num_io_tensors(self):
            return len(self._arguments[1])

        def get_tensor_name(self, index):
            return self._arguments[1][index]

        def get_tensor_dtype(self, tensor):
            return "FLOAT"

        def create_engine_inspector(self):
            return EngineInspector()

        def create_runtime_config(self):
            return IRuntimeConfig()

        def create_execution_context(self, config=None):
            return IExecutionContext(self._arguments[0])

    class Runtime(Recorded):
        def deserialize_cuda_engine(self, plan):
            assert version.startswith("8.5") or self.engine_host_code_allowed is False
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads = 1
            session = onnxruntime.InferenceSession(plan, options, ["CPUExecutionProvider"])
            return ICudaEngine(
                session, [t.name for t in session.get_inputs() + session.get_outputs()]
            )

    api.ILogger, api.Builder, api.OnnxParser, api.Runtime = ILogger, Builder, OnnxParser, Runtime
    for kind in (
        *("BuilderFlag", "NetworkDefinitionCreationFlag", "DataType", "ComputeCapability"),
        *("CudaGraphStrategy", "DynamicShapesKernelSpecializationStrategy"),
        *("ProfilingVerbosity", "LayerInformationFormat"),
    ):
        setattr(api, kind, Members(kind))
    return api
