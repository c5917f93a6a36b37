"""An ONNX file, run by ONNX Runtime on the CPU."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.compress.session import cpu_session
from leanbeat.deploy.runner import Runner
from leanbeat.ecg.card import KEY, Card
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

    def _run(self, beats: np.ndarray) -> np.ndarray:
        if len(self._names) == 1:
            return self._session.run(None, {self._names[0]: beats})[0]
        feeds = zip(self._names, split(beats, self.input_shapes), strict=True)
        return self._session.run(None, dict(feeds))[0]
