"""What the runners on a GPU share. None of them falls back to the CPU."""

from __future__ import annotations

import numpy as np

from leanbeat.deploy.runner import Runner, Shapes
from leanbeat.deploy.tensorrt.kit import own_errors
from leanbeat.deploy.tensorrt.target.cuda import Session
from leanbeat.ecg.card import Card
from leanbeat.ecg.windows.inputs import joined_shape


class CudaRunner(Runner):
    def __init__(
        self, session: Session, card: Card | None, inputs: Shapes, outputs: Shapes
    ) -> None:
        super().__init__(card, joined_shape(inputs), session.fixed_batch, inputs, outputs)
        self.session = session
        self.versions: dict[str, str] = {}  # of the libraries that only this runner knows
        self.layer_precisions: dict[str, int] = {}  # how many layers compute in each, if known
        self.notices: list[str] = []  # what must be said wherever its times are shown

    def _run(self, beats: np.ndarray) -> np.ndarray:
        with own_errors():
            return self.session(beats)
