"""The size and speed of a study's models, timed against each other in one run."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path

from leanbeat.base.errors import LeanbeatError
from leanbeat.bench.compare import Candidate, Method, compare
from leanbeat.bench.size import measure_size
from leanbeat.console import progress
from leanbeat.deploy.artefact import BUNDLE, FLOAT_ONNX
from leanbeat.deploy.native.lower import Uncompilable
from leanbeat.deploy.runner import BATCH
from leanbeat.deploy.verify import describe
from leanbeat.papers.lab import Lab, Outcome
from leanbeat.pipeline import engines

_SIZES = ("parameters", "nonzero_parameters", "bytes", "mflops")
TIMING = Method(throughput_and_memory=False)


def costs(lab: Lab, outcomes: Sequence[Outcome]) -> list[dict[str, float | None]]:
    """Sizes are the checkpoint's. Latencies are in float32, on each engine that takes the model."""
    found: dict[str, dict[str, float | None]] = {}
    candidates, windows = [], []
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
            beats = lab.splits(outcome.trial).validation.spread(BATCH).windows
            for check in engines.verify(model, forms, beats):
                if not check["passed"]:
                    raise LeanbeatError(
                        f"an engine of the trial {name} only {describe(check)}: "
                        "install the versions in constraints.txt and run it again"
                    )
            for form, engine in zip(forms, ("onnxruntime", "native"), strict=False):
                candidates.append(Candidate(name, form, engine))
                windows.append(beats)
        for row in compare(candidates, windows, TIMING, progress)["results"]:
            found[row["model"]][f"{row['engine']}_us"] = row["latency_us"]
    return list(found.values())
