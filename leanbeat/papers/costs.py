"""The size and speed of a study's models, timed against each other in one run."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path

from bench.compare import Contestant, Method, compare
from bench.size import measure_size
from deploy.artefact import BUNDLE, FLOAT_ONNX
from deploy.native.lower import Uncompilable
from deploy.runner import BATCH
from deploy.verify import describe
from ecg.errors import LeanbeatError
from leanbeat import engines
from leanbeat.console import progress
from leanbeat.papers.lab import Lab, Outcome

_SIZES = ("parameters", "nonzero_parameters", "bytes", "mflops")
TIMING = Method(throughput_and_memory=False)


def costs(lab: Lab, outcomes: Sequence[Outcome]) -> list[dict[str, float | None]]:
    """Sizes are the checkpoint's. Latencies are in float32, on each engine that takes the model."""
    found: dict[str, dict[str, float | None]] = {}
    contestants, windows = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for outcome in outcomes:
            name, model = outcome.trial.name, outcome.model
            sizes = dict(measure_size(model))
            found[name] = {key: sizes[key] for key in _SIZES}  # type: ignore[misc]
            found[name] |= {"onnxruntime_us": None, "native_us": None}
            forms = [engines.to_onnx(model, Path(scratch, name, FLOAT_ONNX), trimmed=True)]
            try:
                forms.append(engines.to_native(forms[0], Path(scratch, name, BUNDLE)))
            except Uncompilable:
                progress("compiling", 1, 1)
            beats = lab.sides(outcome.trial).validation.spread(BATCH).windows
            for check in engines.verify(model, forms, beats):
                if not check["passed"]:
                    raise LeanbeatError(
                        f"an engine of the trial {name} only {describe(check)}: "
                        "install the versions in constraints.txt and run it again"
                    )
            for form, engine in zip(forms, ("onnxruntime", "native"), strict=False):
                contestants.append(Contestant(name, form, engine))
                windows.append(beats)
        for row in compare(contestants, windows, TIMING, progress)["results"]:
            found[row["model"]][f"{row['engine']}_us"] = row["latency_us"]
    return list(found.values())
