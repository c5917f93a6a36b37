"""An ONNX file, run by ONNX Runtime on the CPU."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import onnxruntime

from deploy.runner import Runner
from ecg.errors import InputError
from train.card import KEY, Card


class OrtRunner(Runner):
    def __init__(self, path: Path, threads: int) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 4  # its errors reach us as exceptions
        # Without VNNI, its quickest int8 kernels overflow. Other CPUs are not affected by this.
        options.add_session_config_entry("session.x64quantprecision", "1")
        # Idle threads would otherwise spin, on the time of whichever engine runs next.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        try:
            self._session = onnxruntime.InferenceSession(
                path,
                options,
                ["CPUExecutionProvider"],
                # It would quantise the layers that were left in float32 on purpose.
                disabled_optimizers=["WeightBiasQuantization"],
            )
        except Exception as error:  # its errors share no narrower base
            raise InputError(
                f"ONNX Runtime cannot load {path} ({error}): copy or export it again"
            ) from error
        text = self._session.get_modelmeta().custom_metadata_map.get(KEY)
        beats, *others = self._session.get_inputs()
        card, shape = Card.from_json(text, path) if text else None, list(beats.shape)
        if card and card.input.any_length:
            shape[2:3] = card.input.shape[1:]
        fixed = [isinstance(side, int) for side in shape]
        if others or fixed[1:] != [True, True] or beats.type != "tensor(float)":
            raise InputError(
                f"{path} takes {beats.type} {beats.shape}{' and more' * bool(others)}: export it "
                "with one float32 input of shape (batch, leads, samples), leads and samples fixed"
            )
        self._input = beats.name
        super().__init__(card, tuple(shape[1:]), max(0, shape[0]) if fixed[0] else 0)

    def _run(self, beats: np.ndarray) -> np.ndarray:
        return self._session.run(None, {self._input: beats})[0]
