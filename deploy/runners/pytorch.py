"""A checkpoint, run by PyTorch on the CPU."""

from __future__ import annotations

import numpy as np
import torch

from leanbeat.deploy.runner import Runner
from leanbeat.train.checkpoint import Checkpoint
from leanbeat.train.device import cpu_threads
from leanbeat.train.fit import predict

_CHANNELS_LAST_FROM = 32  # beats: below this, changing the layout costs more than it gains


class TorchRunner(Runner):
    def __init__(self, checkpoint: Checkpoint, threads: int) -> None:
        card = checkpoint.card
        super().__init__(card, card.input.shape, 0, card.input_shapes, card.output.shapes)
        self._network, self._threads = checkpoint.network.eval(), threads

    def _run(self, beats: np.ndarray) -> np.ndarray:
        with cpu_threads(self._threads):
            if len(beats) >= _CHANNELS_LAST_FROM:
                return predict(self._network, beats)
            with torch.inference_mode():
                return self._network(torch.from_numpy(beats)).numpy()
