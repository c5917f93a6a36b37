"""What `classify` and `stream` share: the model, the run, and the events as text."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.deploy.artefact import Artefact, resolve
from leanbeat.deploy.runner import Runner
from leanbeat.ecg import front, monitor
from leanbeat.ecg.front import cuts
from leanbeat.ecg.monitor.live import Chain
from leanbeat.ecg.recordings import PREFERRED, Signal
from leanbeat.gateway import chain

LEAST_S = 2
DEFAULT_MODEL = "beatnet"


def open_model(name: str) -> Artefact:
    model = resolve(name, int8="native")
    if not model.described().trained:
        raise InputError(f"{model.name} is untrained, so it has no labels: see `leanbeat train`")
    return model


def preferred_leads(model: Artefact) -> tuple[str, ...]:
    own = model.described().input.leads
    return (own[0], *PREFERRED, *own[1:])


def check_model(model: Artefact) -> None:
    if why := cuts.refusal(model.card):
        raise InputError(f"{model.name} {why}, so it cannot follow the beat detector: use beatnet")


def ready(model: Artefact) -> Runner:
    monitor.library()
    return model.runner()


class ChainRun:
    """One signal through the chain, in arrays of REPORT. `samples` counts those read so far."""

    def __init__(self, model: Artefact, runner: Runner, signal: Signal, source: str) -> None:
        self.model, self.signal, self._source = model, signal, source
        self._chain = Chain(chain.classifier(runner, model.described()), signal.fs_hz)
        self.samples = 0

    @property
    def remarks(self) -> int:
        return self._chain.remarks

    def _blocks(self) -> Iterator[np.ndarray]:
        numbers = False
        for block in self.signal.blocks():
            self.samples += len(block)
            numbers = numbers or not np.isnan(block).all()
            yield block
        if not numbers:
            what = "only missing values" if self.samples else "no samples"
            raise InputError(f"{self._source} holds {what}: check the export, or give --lead")
        if (seconds := self.samples / self.signal.fs_hz) < LEAST_S:
            raise InputError(
                f"{self._source} lasts {seconds:.2f} s at {self.signal.fs_hz:g} Hz, which is too "
                f"short to tell beats from noise: give {LEAST_S} s or more"
            )

    def __iter__(self) -> Iterator[np.ndarray]:
        return chain.reported(self._chain, self._blocks())


def beat_texts(events: np.ndarray, fs_hz: float, form: str) -> list[str]:
    """`form` takes the sample, the time, the label and the confidence."""
    beats = events[events["kind"] == front.BEAT]
    columns = beats["sample"], beats["sample"] / fs_hz, beats["label"], beats["confidence"]
    return [form % row for row in zip(*(column.tolist() for column in columns), strict=True)]


def beat_json(events: np.ndarray, fs_hz: float) -> list[str]:
    form = '{"sample": %d, "time": %.6f, "label": "%s", "confidence": %.4f}'
    return beat_texts(events, fs_hz, form)
