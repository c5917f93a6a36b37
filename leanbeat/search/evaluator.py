"""Measuring a candidate: its int8 engine is built, timed, and run on the validation beats."""

from __future__ import annotations

import shutil
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from leanbeat.base.progress import silent
from leanbeat.bench import latency
from leanbeat.bench.hardware import working_threads
from leanbeat.bench.size import measure_size
from leanbeat.compress.settings import Int8
from leanbeat.deploy.artefact import BUNDLE, FLOAT_ONNX, INT8_ONNX, Artefact
from leanbeat.deploy.native.lower import Uncompilable
from leanbeat.deploy.native.targets.costs import measure_costs
from leanbeat.deploy.native.targets.table import TARGETS
from leanbeat.deploy.runner import BATCH, run_all
from leanbeat.ecg.beats import Beats
from leanbeat.ecg.outputs import Output
from leanbeat.ecg.windows.ragged import at_length
from leanbeat.pipeline import engines
from leanbeat.search.budget import Row
from leanbeat.search.designs import Material
from leanbeat.train.checkpoint import Checkpoint
from leanbeat.train.device import cpu_threads
from leanbeat.train.fit import Execution, fit
from leanbeat.train.recipes import TrainingRecipe

TIMING_S = 0.5
_SKETCH_BEATS = 8  # to calibrate on, where only size and speed are wanted
_PACE_STEPS = 12


@dataclass(frozen=True)
class Evaluator:
    material: Material
    folder: Path  # for the engines, one candidate at a time
    engine: str | None  # ONNX Runtime also stands in where the native engine cannot compile
    target: str | None = None  # a microcontroller to count flash, RAM and instructions on

    @property
    def kernels(self) -> str | None:
        """The set that bundles are packed for, if not this CPU's."""
        return TARGETS[self.target].default_kernels if self.target else None

    def scores(self, rows: np.ndarray, output: Output) -> Row:
        """With no labels, the source's own answers are the truth."""
        validation, taught = self.material.validation, self.material.teacher_logits.validation
        labels = validation.labels if validation.labelled else output.of_logits().decide(taught)
        found = output.score(labels, rows)
        return {key: value for key, value in found.items() if key != "confusion"}

    def _build(self, model: Artefact, train: Beats, int8: Int8) -> list[Artefact]:
        shutil.rmtree(self.folder, ignore_errors=True)
        real = engines.to_onnx(model, self.folder / FLOAT_ONNX, trimmed=True)
        made = [engines.to_int8(real, self.folder / INT8_ONNX, train, int8)]
        if self.engine != "onnxruntime":
            with suppress(Uncompilable):
                made.append(engines.to_native(made[0], self.folder / BUNDLE, self.kernels))
        return made

    def _on_target(self, made: list[Artefact], beat: np.ndarray) -> Row:
        if self.target is None:
            return {}
        counts = ("flash_bytes", "ram_bytes", "instructions")
        if made[-1].kind != "native":
            return dict.fromkeys(counts)
        costs: Row = {**measure_costs(made[0].graph, TARGETS[self.target], beat)}
        return {key: costs[key] for key in counts}

    def _costs(self, made: list[Artefact]) -> Row:
        engine = made[-1]
        runner = engine.runner()
        windows = at_length(self.material.validation.spread(BATCH).windows, runner.input_shape[1])
        [times] = latency.latencies_us([runner], [windows], TIMING_S)
        size = measure_size(engine)
        return {
            "engine": "native" if engine.kind == "native" else "onnxruntime",
            "bytes": size["bytes"],
            "nonzero_parameters": size["nonzero_parameters"],
            "latency_us": float(np.median(times)),
            **self._on_target(made, windows[0]),
        }

    def sketch(self, model: Checkpoint) -> Row:
        """Its costs alone."""
        train = self.material.train.spread(_SKETCH_BEATS)
        return self._costs(self._build(held(model), train, Int8()))

    def measure(self, model: Artefact, int8: Int8) -> Row:
        made, validation = self._build(model, self.material.train, int8), self.material.validation
        checks = engines.verify(model, made, validation.spread(engines.VERIFIED_BEATS).windows)
        real, own = (
            self.scores(
                run_all(a.runner(working_threads()), validation.windows, "", silent),
                model.described().output,
            )
            for a in (model, made[-1])
        )
        verified = all(check["passed"] for check in checks)
        return self._costs(made) | own | {"verified": verified, "float32": real}

    def step_s(
        self, model: Checkpoint, recipe: TrainingRecipe, run: Execution, threads: int
    ) -> float:
        """How long a step of its fit takes."""
        times: list[float] = []

        def note(task: str, done: int, total: int) -> None:
            if task.startswith("fitting"):
                times.append(time.monotonic())

        few = replace(self.material.train.spread(recipe.batch_size), has_labels=True)
        brief = replace(recipe, epochs=_PACE_STEPS, oversampled=())
        with cpu_threads(threads):
            fit(model, few, few[:2], brief, replace(run, state_folder=None, progress=note))
        return float(np.mean(np.diff(times)[2:]))


def held(model: Checkpoint) -> Artefact:
    return Artefact("the candidate", "checkpoint", None, model)
