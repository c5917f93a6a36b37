"""What the runners on a GPU share. None of them falls back to the CPU."""

from __future__ import annotations

import numpy as np

from leanbeat.deploy.runner import Runner
from leanbeat.deploy.tensorrt.kit import own_errors
from leanbeat.deploy.tensorrt.target.cuda import Session
from leanbeat.ecg.card import Card


class CudaRunner(Runner):
    def __init__(self, session: Session, card: Card | None, input_shape: tuple[int, ...]) -> None:
        super().__init__(card, input_shape, session.fixed_batch)
        self.session = session
        self.versions: dict[str, str] = {}  # of the libraries that only this runner knows
        self.notices: list[str] = []  # what must be said wherever its times are shown

    def _run(self, beats: np.ndarray) -> np.ndarray:
        with own_errors():
            return self.session(beats)
