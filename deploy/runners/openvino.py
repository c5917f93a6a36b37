"""An ONNX file, run by OpenVINO on the CPU. It is an optional peer for benchmarks."""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.deploy.runner import Call, Runner
from leanbeat.deploy.runners.peers import Unsupported, aligned_arrays, bound_call
from leanbeat.ecg.card import Card
from leanbeat.ecg.outputs import join_outputs
from leanbeat.ecg.windows.inputs import joined_shape, split

# Importing OpenVINO reports its use over the network, unless this package cannot be imported.
sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]

import openvino  # noqa: E402

_ANY_SHAPE = -1


def _refusal(error: RuntimeError) -> Unsupported:
    """Its messages start with a trail of source files."""
    return Unsupported("OpenVINO", str(error).strip().rsplit("\n", 1)[-1][:200])


class OpenVinoRunner(Runner):
    def __init__(self, path: Path, threads: int, card: Card | None) -> None:
        self._core, self._threads = openvino.Core(), threads
        self._requests: dict[int, Any] = {}
        try:
            self._model = self._core.read_model(path)
        except RuntimeError as error:
            raise _refusal(error) from error
        inputs = [list(own.get_partial_shape()) for own in self._model.inputs]
        if card and card.input.any_length:
            shapes: list[tuple[int, ...]] = [card.input.shape]
        else:
            shapes = [tuple(side.get_length() for side in own[1:]) for own in inputs]
        fixed = inputs[0][0].get_length() if inputs[0][0].is_static else 0
        super().__init__(card, joined_shape(shapes), fixed, shapes)
        outputs = self._outputs(np.zeros((fixed or 1, *self.input_shape), np.float32))
        self.output_shapes = tuple(output.shape[1:] for output in outputs)

    def _request(self, batch: int) -> Any:
        """Compiled for one batch size, because OpenVINO is much quicker with fixed shapes."""
        if batch not in self._requests:
            model = self._model.clone()
            settings = {
                "PERFORMANCE_HINT": "LATENCY",
                "INFERENCE_NUM_THREADS": self._threads,
                "INFERENCE_PRECISION_HINT": "f32",  # else float32 silently becomes bfloat16
            }
            try:
                if batch != _ANY_SHAPE:
                    model.reshape({i: [batch, *own] for i, own in enumerate(self.input_shapes)})
                compiled = self._core.compile_model(model, "CPU", settings)
                self._requests[batch] = compiled.create_infer_request()
            except RuntimeError as error:
                raise _refusal(error) from error
        return self._requests[batch]

    def _outputs(self, beats: np.ndarray) -> tuple[np.ndarray, ...]:
        request = self._request(len(beats) if beats.shape[1:] == self.input_shape else _ANY_SHAPE)
        try:
            return request.infer(split(beats, self.input_shapes), share_inputs=True).to_tuple()
        except RuntimeError as error:
            raise _refusal(error) from error

    def _run(self, beats: np.ndarray) -> np.ndarray:
        return join_outputs(self._outputs(beats), len(beats))

    def _bind(self, batch: int) -> Call:
        inputs = aligned_arrays(batch, self.input_shapes)
        outputs = aligned_arrays(batch, self.output_shapes)
        request = self._request(batch).get_compiled_model().create_infer_request()
        for index, array in enumerate(inputs):
            request.set_input_tensor(index, openvino.Tensor(array, shared_memory=True))
        for index, array in enumerate(outputs):
            request.set_output_tensor(index, openvino.Tensor(array, shared_memory=True))
        # The compiled class's own method, without the Python that sorts out its arguments:
        # no new inputs, outputs shared, and no strings to decode.
        infer = super(openvino.InferRequest, request).infer  # type: ignore[misc]
        return bound_call(inputs, outputs, partial(infer, {}, True, False))
