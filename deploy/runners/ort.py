"""An ONNX file, run by ONNX Runtime on the CPU."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.compress.session import cpu_session
from leanbeat.deploy.runner import Call, Runner
from leanbeat.deploy.runners.peers import aligned_arrays, bound_call
from leanbeat.ecg.card import KEY, Card
from leanbeat.ecg.outputs import join_outputs
from leanbeat.ecg.windows.inputs import WANTED, joined_shape, split, takes_beats


class OrtRunner(Runner):
    def __init__(self, path: Path, threads: int) -> None:
        try:
            self._session = cpu_session(path, threads)
        except Exception as error:  # its errors share no narrower base
            raise InputError(
                f"ONNX Runtime cannot load {path} ({error}): copy or export it again"
            ) from error
        text = self._session.get_modelmeta().custom_metadata_map.get(KEY)
        inputs, card = self._session.get_inputs(), Card.from_json(text, path) if text else None
        shapes = [tuple(own.shape[1:]) for own in inputs]
        if card and card.input.any_length and shapes:
            shapes[0] = (*shapes[0][:1], *card.input.shape[1:])
        if not takes_beats(shapes) or any(i.type != "tensor(float)" or not i.shape for i in inputs):
            taken = " and ".join(f"{own.type} {own.shape}" for own in inputs)
            raise InputError(f"{path} takes {taken or 'nothing'}: export it with {WANTED}")
        self._names, batch = [own.name for own in inputs], inputs[0].shape[0]
        fixed = max(0, batch) if isinstance(batch, int) else 0
        super().__init__(card, joined_shape(shapes), fixed, shapes)
        self.output_shapes = self._find_output_shapes(path)

    def _find_output_shapes(self, path: Path) -> tuple[tuple[int, ...], ...]:
        """By a trial, since a file need not declare them. Two beats tell a batch axis from a 1."""
        count = self._fixed_batch or 2
        try:
            outputs = self._outputs(np.zeros((count, *self.input_shape), np.float32))
        except Exception as error:
            raise InputError(
                f"ONNX Runtime cannot run {path} on {count} windows ({error}): export it again, "
                "with a batch axis that is either fixed or free throughout"
            ) from error
        for declared, given in zip(self._session.get_outputs(), outputs, strict=True):
            if declared.type != "tensor(float)" or given.shape[:1] != (count,):
                raise InputError(
                    f"{path} gives {declared.name} as {declared.type} {declared.shape}: export it "
                    "with float32 outputs whose first axis is the batch"
                )
        return tuple(output.shape[1:] for output in outputs)

    def _outputs(self, beats: np.ndarray) -> list[np.ndarray]:
        feeds = zip(self._names, split(beats, self.input_shapes), strict=True)
        return self._session.run(None, dict(feeds))

    def _run(self, beats: np.ndarray) -> np.ndarray:
        return join_outputs(self._outputs(beats), len(beats))

    def _bind(self, batch: int) -> Call:
        inputs = aligned_arrays(batch, self.input_shapes)
        outputs = aligned_arrays(batch, self.output_shapes)
        session, binding = self._session, self._session.io_binding()
        for bind, tensors, arrays in (
            (binding.bind_input, session.get_inputs(), inputs),
            (binding.bind_output, session.get_outputs(), outputs),
        ):
            for tensor, array in zip(tensors, arrays, strict=True):
                bind(tensor.name, "cpu", 0, np.float32, array.shape, array.ctypes.data)
        return bound_call(inputs, outputs, partial(session.run_with_iobinding, binding))
