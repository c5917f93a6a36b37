"""Which engines `bench` runs a model on, and the files that each of them needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from leanbeat.base.errors import InputError, LeanbeatError
from leanbeat.base.progress import tracked
from leanbeat.bench.compare import Candidate
from leanbeat.bench.tables import engine_name
from leanbeat.console import progress
from leanbeat.deploy.artefact import (
    BUNDLE,
    CUDA_ENGINES,
    ENGINES,
    FLOAT_ONNX,
    HALF_ONNX,
    INT8_ONNX,
    OPTIONAL_ENGINES,
    Artefact,
    installed_engines,
    resolve,
)
from leanbeat.deploy.native.lower import Uncompilable
from leanbeat.deploy.runners.peers import Unsupported
from leanbeat.deploy.tensorrt.kit import own_errors
from leanbeat.deploy.tensorrt.target.cuda import describe_gpu
from leanbeat.deploy.tensorrt.target.library import find_builder
from leanbeat.pipeline import engines, kits
from leanbeat.train.recipes import MODELS

_KINDS = {"cpu": ENGINES, "cuda": CUDA_ENGINES}


@dataclass(frozen=True)
class Choice:
    device: str
    engines: list[str]  # all of them work on this machine
    named: bool  # whether the user asked for just these
    threads: int = 1


def _check_engine(name: str, device: str) -> None:
    if device == "cpu":
        if name not in installed_engines():
            title, package = engine_name({"engine": name}), OPTIONAL_ENGINES[name].replace("_", "-")
            raise InputError(f"{title} is not installed (`pip install {package}`)")
    elif name == "pytorch":
        from leanbeat.deploy.runners.pytorch_cuda import check_build

        check_build()
    elif name == "onnxruntime":
        from leanbeat.deploy.runners.ort_cuda import check_provider

        check_provider()
    else:
        with own_errors():
            find_builder(describe_gpu())


def _named(text: str, device: str) -> list[str]:
    names = [name.strip().lower() for name in text.split(",")]
    for name in names:
        if name not in _KINDS[device]:
            others = [other for other, kinds in _KINDS.items() if name in kinds]
            problem = f"{name} needs --device {others[0]}" if others else f"unknown engine {name!r}"
            raise InputError(f"{problem}: on {device}, use some of {','.join(_KINDS[device])}")
    return names


def choose(text: str | None, device: str, models: list[Artefact], notes: list[str]) -> Choice:
    """`text` is --engines. Without it, one that cannot run here is left out, and noted."""
    names, usable = list(_KINDS[device]) if text is None else _named(text, device), []
    if device == "cuda":
        try:
            with own_errors():
                describe_gpu()
        except InputError as error:
            raise InputError(f"{error}; or measure the CPU, with --device cpu") from error
        if text is None and all(model.kind == "tensorrt" for model in models):
            names = ["tensorrt"]
    for name in names:
        try:
            _check_engine(name, device)
            usable.append(name)
        except InputError as error:
            if text is not None:
                fix = ": install it," if device == "cpu" else ";"
                raise InputError(f"{error}{fix} or leave it out of --engines") from error
            notes.append(f"{error}." if device == "cpu" else f"Not measured on {name}: {error}.")
    if not usable:
        raise InputError(f"no engine can use the GPU. {' '.join(notes)}")
    return Choice(device, usable, text is not None)


def _is_run(model: Artefact) -> bool:
    is_file = model.kind in ("checkpoint", "onnx") and model.path is not None
    return is_file and model.file.parent == Path(model.name)


def own_forms(model: Artefact) -> list[Artefact]:
    """A run's folder brings its files, and a kit its graph."""
    if model.kind == "tensorrt":
        return [model, resolve(model.file / FLOAT_ONNX)]
    names = (FLOAT_ONNX, HALF_ONNX, INT8_ONNX, BUNDLE) if _is_run(model) else ()
    paths = (Path(model.name, name) for name in names)
    return [model, *(resolve(path) for path in paths if path.exists() and path != model.path)]


def source_of(model: Artefact) -> Artefact | None:
    """What its engines must agree with. A bundle has one only while it lies in its run's folder."""
    if model.kind == "tensorrt":
        return resolve(model.file / FLOAT_ONNX)
    if model.kind != "native":
        return model
    graph = model.file.resolve().with_name(FLOAT_ONNX)
    if model.file.resolve().name != BUNDLE or not graph.is_file() or model.card is None:
        return None
    card, steps = resolve(graph).card, model.card.steps
    made_from_it = card and replace(model.card, steps=steps[: len(card.steps)]) == card
    return resolve(graph) if made_from_it else None


def _by_default(model: Artefact, choice: Choice) -> list[str]:
    if choice.device == "cuda":
        return [e for e in choice.engines if model.kind != "tensorrt" or e == "tensorrt"]
    on_all = _is_run(model) or model.name in MODELS or model.held is not None
    kind = "onnx" if model.kind == "tensorrt" else model.kind
    return [engine for engine in choice.engines if on_all or ENGINES[engine] == kind]


def _as_kit(form: Artefact, name: str, beats: np.ndarray, folder: Path) -> Artefact:
    """With a plan that is verified against its own graph."""
    whole = engines.to_onnx(form, folder / FLOAT_ONNX, trimmed=False)
    graph = kits.for_tensorrt(whole, folder / INT8_ONNX)
    kit = kits.to_kit(graph, folder / "kit", name, (beats, engines.outputs(graph, beats)))
    kits.add_plan(kit)
    return kit


def _peer_runs(candidate: Candidate, threads: int, notes: list[str]) -> bool:
    """OpenVINO refuses an LSTM with int8 weights, for one, and no LSTM is converted for LiteRT."""
    try:
        candidate.runner(threads)
    except Unsupported as refusal:
        subject = f"{candidate.label} {candidate.artefact.precision}"
        notes.append(
            f"Not measured on {refusal.peer}, which cannot run {subject}: {refusal.reason}"
        )
        return False
    return True


def candidates(
    model: Artefact, choice: Choice, beats: np.ndarray, scratch: Path, notes: list[str]
) -> list[Candidate]:
    """What the engines need, and the model does not bring, is exported to `scratch`."""
    chosen = choice.engines if choice.named else _by_default(model, choice)
    kinds, forms = _KINDS[choice.device], own_forms(model)
    wanted, own = {kinds[engine] for engine in chosen}, {form.kind for form in forms}
    if model.kind == "checkpoint" and "onnx" not in own and wanted - own:
        forms.insert(1, engines.to_onnx(model, scratch / FLOAT_ONNX, trimmed=False))
    if "native" in wanted and forms[-1].kind == "onnx":
        try:
            forms.append(engines.to_native(forms[-1], scratch / BUNDLE))
        except Uncompilable as refusal:
            if chosen == ["native"]:
                raise
            notes.append(refusal.note(model.name))
    if "tensorrt" in wanted - own:
        for form in [form for form in forms if form.kind == "onnx"]:
            try:
                forms.append(_as_kit(form, model.name, beats, scratch / str(len(forms))))
            except LeanbeatError as error:
                if chosen == ["tensorrt"]:
                    raise
                notes.append(f"Not measured on tensorrt, {model.name} {form.precision}: {error}.")
    found = [
        Candidate(model.name, form, engine, choice.device)
        for engine in chosen
        for form in forms
        if form.kind == kinds[engine]
    ]
    found = [
        own
        for own in tracked(found, "opening engines", progress)
        if own.engine not in OPTIONAL_ENGINES or _peer_runs(own, choice.threads, notes)
    ]
    if not found:
        tried = ",".join(chosen or choice.engines)
        problem = f"none of {tried} can run {model.name}: change --engines or --device"
        raise InputError(". ".join([problem, *notes[-1:]]))
    return found
