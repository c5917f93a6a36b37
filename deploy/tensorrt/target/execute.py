"""A plan on the GPU, replayed as a CUDA graph while the shape of its beats stays the same."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from .cuda import Session, call, owned, runtime
from .errors import Failure, KitError
from .files import Kit
from .library import RTX, Library


class PlanSession(Session):
    def __init__(self, kit: Kit, library: Library, plan: bytes) -> None:
        super().__init__(kit.output_shape, kit.fixed_batch)
        self.library, self._kit, api = library, kit, library.api
        library.errors()
        self._runtime = api.Runtime(library.logger)
        self._runtime.engine_host_code_allowed = False
        self._engine = self._made(self._runtime.deserialize_cuda_engine(plan), "load the plan")
        names = [self._engine.get_tensor_name(i) for i in range(self._engine.num_io_tensors)]
        if sorted(names) != sorted((kit.input, kit.output)) or any(
            self._engine.get_tensor_dtype(name) != api.DataType.FLOAT for name in names
        ):
            raise KitError(
                f"the plan does not take float32 {kit.input} and give float32 {kit.output}: "
                "export a model with one float32 input and one float32 output"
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
        if self._kit.least[2] == self._kit.most[2]:  # so few shapes that it may wait for each
            eager = api.DynamicShapesKernelSpecializationStrategy.EAGER
            config.dynamic_shapes_kernel_specialization_strategy = eager
        self._config = config  # which must outlive the context
        return self._engine.create_execution_context(config)

    def bind(self, shape: tuple[int, ...], beats: int, logits: int) -> None:
        kit, context = self._kit, self._context
        self._graph: Any = None
        self._launches = 0
        self._made(context.set_input_shape(kit.input, shape), f"take beats of shape {shape}")
        given, wanted = tuple(context.get_tensor_shape(kit.output)), (shape[0], *kit.output_shape)
        if given != wanted:
            raise KitError(f"the plan gives {given}, and not {wanted}: {kit.FIX}")
        for name, address in ((kit.input, beats), (kit.output, logits)):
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
                names = "cudaGraphInstantiate", "cudaGraphExecDestroy"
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
