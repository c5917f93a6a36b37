"""An ONNX file, converted and run by LiteRT with XNNPACK. It is an optional peer for benchmarks."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from ai_edge_litert.interpreter import Interpreter

from leanbeat.deploy.graph import Graph
from leanbeat.deploy.litert.convert import to_tflite
from leanbeat.deploy.runner import Call, Runner
from leanbeat.deploy.runners.peers import Unsupported, bound_call


@contextmanager
def _no_banner() -> Iterator[None]:
    """LiteRT announces XNNPACK on the standard error, and has no setting against it."""
    kept = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


class LiteRtRunner(Runner):
    """It makes a model for each batch size that it meets. One thread may call it at a time."""

    def __init__(self, path: Path, graph: Graph, threads: int) -> None:
        if graph.any_length:
            raise Unsupported("LiteRT", "windows of any length are not converted")
        if graph.precision not in ("fp32", "int8"):
            raise Unsupported("LiteRT", f"{graph.precision} is not converted")
        self._path, self._graph, self._threads = path, graph, threads
        self._calls: dict[int, Call] = {}
        inputs, outputs = (list(own.values()) for own in (graph.inputs, graph.outputs))
        fixed = graph.batch if graph.batched[0] == graph.batch else 0
        super().__init__(graph.card, graph.input_shape, fixed, inputs, outputs)
        self._bind(graph.batch)

    def _open(self, batch: int) -> Call:
        content = to_tflite(self._path, self._graph, batch)
        try:
            with _no_banner():
                interpreter = Interpreter(model_content=content, num_threads=self._threads)
                interpreter.allocate_tensors()
                interpreter.invoke()
        except (RuntimeError, ValueError) as error:
            raise Unsupported("LiteRT", " ".join(str(error).split())[:200]) from error
        inputs, outputs = (
            [interpreter.tensor(tensor["index"])() for tensor in tensors]
            for tensors in (interpreter.get_input_details(), interpreter.get_output_details())
        )
        # `invoke` refuses to run while its tensors are held, lest they move. With fixed shapes they
        # do not, so its compiled half is called directly.
        call = bound_call(inputs, outputs, interpreter._interpreter.Invoke)
        call.interpreter = interpreter  # type: ignore[attr-defined]  # it owns the weights
        return call

    def _bind(self, batch: int) -> Call:
        if batch not in self._calls:
            self._calls[batch] = self._open(batch)
        return self._calls[batch]

    def _run(self, beats: np.ndarray) -> np.ndarray:
        return self._bind(len(beats))(beats)
