"""A plan on the GPU, replayed as a CUDA graph while the shape of its beats stays the same."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from . import layers
from .cuda import Place, Session, call, owned, runtime
from .errors import Failure, KitError
from .files import Kit
from .library import Library
from .machine import RTX


class PlanSession(Session):
    def __init__(self, kit: Kit, library: Library, plan: bytes) -> None:
        super().__init__(list(kit.inputs.values()), list(kit.outputs.values()), kit.fixed_batch)
        self.library, self._kit, api = library, kit, library.api
        library.errors()
        self._runtime = api.Runtime(library.logger)
        if library.since(8, 6):  # no earlier plan can hold code for the host
            self._runtime.engine_host_code_allowed = False
        self._engine = self._made(self._runtime.deserialize_cuda_engine(plan), "load the plan")
        names = [self._engine.get_tensor_name(i) for i in range(self._engine.num_io_tensors)]
        if sorted(names) != sorted((*kit.inputs, *kit.outputs)) or any(
            self._engine.get_tensor_dtype(name) != api.DataType.FLOAT for name in names
        ):
            raise KitError(
                f"the plan does not take float32 {', '.join(kit.inputs)} and give float32 "
                f"{', '.join(kit.outputs)}: export a model whose inputs and outputs are float32"
            )
        self._captures, self.cuda_graph = library.name != RTX, True
        self._context = self._made(self._new_context(), "start the plan")

    def _made(self, result: Any, what: str) -> Any:
        if result is None or result is False:
            raise Failure(
                f"{self.library.title} could not {what} ({self.library.errors()}): check the "
                "GPU's free memory, or build the plan again with the kit's `run.py --rebuild`"
            )
        return result

    def _new_context(self) -> Any:
        if self._captures:
            return self._engine.create_execution_context()
        # TensorRT for RTX compiles better kernels as it meets shapes. A graph captured from
        # outside would keep the first ones, so it is asked to capture its own.
        api, config = self.library.api, self._engine.create_runtime_config()
        config.cuda_graph_strategy = api.CudaGraphStrategy.WHOLE_GRAPH_CAPTURE
        if self._kit.least[1:] == self._kit.most[1:]:  # so few shapes that it may wait for each
            eager = api.DynamicShapesKernelSpecializationStrategy.EAGER
            config.dynamic_shapes_kernel_specialization_strategy = eager
        self._config = config  # which must outlive the context
        return self._engine.create_execution_context(config)

    def layers(self) -> list[dict[str, str]]:
        """Once it has run: where shapes are free, TensorRT 8 names no types before that."""
        inspector = self._engine.create_engine_inspector()
        inspector.execution_context = self._context
        form = self.library.api.LayerInformationFormat.JSON
        return layers.from_inspector(inspector.get_engine_information(form))

    def bind(self, inputs: list[Place], outputs: list[Place]) -> None:
        kit, context = self._kit, self._context
        self._graph: Any = None
        self._launches = 0
        for name, (shape, _) in zip(kit.inputs, inputs):
            self._made(context.set_input_shape(name, shape), f"take {name} of shape {shape}")
        for name, (wanted, _) in zip(kit.outputs, outputs):
            if (given := tuple(context.get_tensor_shape(name))) != wanted:
                raise KitError(f"the plan gives {given}, and not {wanted}: {kit.FIX}")
        for name, (_, address) in zip((*kit.inputs, *kit.outputs), inputs + outputs):
            self._made(context.set_tensor_address(name, address), f"bind {name}")
        if not self._captures:
            self.cuda_graph = bool(context.is_stream_capturable(self.stream))

    def _capture(self) -> None:
        """Loops and shapes that depend on the data cannot be captured, and are launched singly."""
        cuda = runtime()
        mode = cuda.cudaStreamCaptureMode.cudaStreamCaptureModeThreadLocal
        call("cudaStreamBeginCapture", self.stream, mode)
        try:
            queued = self._context.execute_async_v3(self.stream)
        finally:
            status, graph = cuda.cudaStreamEndCapture(self.stream)
        with ExitStack() as stack:
            if status == 0:
                stack.callback(cuda.cudaGraphDestroy, graph)
            self.cuda_graph = bool(queued and status == 0)
            if self.cuda_graph:
                # The one form of this call that CUDA 11 and its successors share.
                names = "cudaGraphInstantiateWithFlags", "cudaGraphExecDestroy"
                self._graph = owned(self.bound, *names, graph, 0)
            else:
                cuda.cudaGetLastError()
                self.library.errors()

    def enqueue(self) -> None:
        self._launches += 1
        # The first launch of a shape sets things up, which must not be captured.
        if self._captures and self.cuda_graph and self._launches == 2:
            self._capture()
        if self._graph is None:
            self._made(self._context.execute_async_v3(self.stream), "run the plan")
        else:
            call("cudaGraphLaunch", self._graph, self.stream)
