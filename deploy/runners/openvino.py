"""An ONNX file, run by OpenVINO on the CPU. It is an optional peer for benchmarks."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.deploy.runner import Runner
from leanbeat.ecg.card import Card
from leanbeat.ecg.windows.inputs import joined_shape, split

# Importing OpenVINO reports its use over the network, unless this package cannot be imported.
sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]

import openvino  # noqa: E402

_ANY_SHAPE = -1


class Unsupported(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"OpenVINO cannot run this model ({reason}): leave it out with --engines")
        self.reason = reason


def _refusal(error: RuntimeError) -> Unsupported:
    """Its messages start with a trail of source files."""
    return Unsupported(str(error).strip().rsplit("\n", 1)[-1][:200])


class OpenVinoRunner(Runner):
    def __init__(self, path: Path, threads: int, card: Card | None) -> None:
        self._core, self._threads = openvino.Core(), threads
        self._requests: dict[int, Any] = {}
        try:
            self._model = self._core.read_model(path)
        except RuntimeError as error:
            raise _refusal(error) from error
        inputs = [list(own.get_partial_shape()) for own in self._model.inputs]
        if card and len(inputs) == 1:
            shapes: list[tuple[int, ...]] = [card.input.shape]
        else:
            shapes = [tuple(side.get_length() for side in own[1:]) for own in inputs]
        fixed = inputs[0][0].get_length() if inputs[0][0].is_static else 0
        super().__init__(card, joined_shape(shapes), fixed, shapes)

    def _compile(self, batch: int) -> Any:
        """For one batch size, because OpenVINO is much quicker with fixed shapes."""
        model = self._model.clone()
        if batch != _ANY_SHAPE:
            model.reshape({i: [batch, *shape] for i, shape in enumerate(self.input_shapes)})
        settings = {
            "PERFORMANCE_HINT": "LATENCY",
            "INFERENCE_NUM_THREADS": self._threads,
            "INFERENCE_PRECISION_HINT": "f32",  # else float32 silently becomes bfloat16
        }
        try:
            return self._core.compile_model(model, "CPU", settings).create_infer_request()
        except RuntimeError as error:
            raise _refusal(error) from error

    def _run(self, beats: np.ndarray) -> np.ndarray:
        batch = len(beats) if beats.shape[1:] == self.input_shape else _ANY_SHAPE
        if batch not in self._requests:
            self._requests[batch] = self._compile(batch)
        inputs = beats if len(self.input_shapes) == 1 else split(beats, self.input_shapes)
        return self._requests[batch].infer(inputs, share_inputs=True)[0]
