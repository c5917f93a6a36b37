"""What `classify` and `stream` share: the model, the run, and the events as text."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from leanbeat.base.errors import InputError
from leanbeat.deploy.artefact import Artefact, resolve
from leanbeat.deploy.runner import Runner
from leanbeat.ecg import front
from leanbeat.ecg.front import cuts
from leanbeat.ecg.recordings import PREFERRED, Signal
from leanbeat.gateway import chain

LEAST_S = 2
NOT_A_DIAGNOSIS = "Model-labelled, and not a diagnosis."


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
    front.library()
    return model.runner()


class ChainRun:
    """One signal through the chain. `samples` counts those read so far."""

    def __init__(self, model: Artefact, runner: Runner, signal: Signal, source: str) -> None:
        self._model, self._runner, self._signal, self._source = model, runner, signal, source
        self.samples = 0

    def _blocks(self) -> Iterator[np.ndarray]:
        numbers = False
        for block in self._signal.blocks():
            self.samples += len(block)
            numbers = numbers or not np.isnan(block).all()
            yield block
        if not numbers:
            what = "only missing values" if self.samples else "no samples"
            raise InputError(f"{self._source} holds {what}: check the export, or give --lead")
        if (seconds := self.samples / self._signal.fs_hz) < LEAST_S:
            raise InputError(
                f"{self._source} lasts {seconds:.2f} s at {self._signal.fs_hz:g} Hz, which is too "
                f"short to tell beats from noise: give {LEAST_S} s or more"
            )

    def __iter__(self) -> Iterator[np.ndarray]:
        card = self._model.described()
        return chain.labelled(self._runner, card, self._signal.fs_hz, self._blocks())


def beat_texts(events: np.ndarray, fs_hz: float, form: str) -> list[str]:
    """`form` takes the sample, the time, the label and the confidence."""
    beats = events[events["kind"] == front.BEAT]
    columns = beats["sample"], beats["sample"] / fs_hz, beats["label"], beats["confidence"]
    return [form % row for row in zip(*(column.tolist() for column in columns), strict=True)]


def beat_json(events: np.ndarray, fs_hz: float) -> list[str]:
    form = '{"sample": %d, "time": %.6f, "label": "%s", "confidence": %.4f}'
    return beat_texts(events, fs_hz, form)


def stretch(kind: int, first: int, end: int, fs_hz: float) -> dict[str, Any]:
    samples = {"start_sample": first, "end_sample": end}
    seconds = {"start": round(first / fs_hz, 6), "end": round(end / fs_hz, 6)}
    return samples | seconds | {"reason": front.FAULTS[kind]}
