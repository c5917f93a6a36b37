"""What a MODEL argument names, and opening it with an engine."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from leanbeat.base.errors import InputError
from leanbeat.deploy.native.bundle import MANIFEST, WEIGHTS, read_manifest
from leanbeat.deploy.other_formats import conversion_advice
from leanbeat.deploy.runner import Runner
from leanbeat.deploy.tensorrt.kit import card_of, read_kit
from leanbeat.deploy.tensorrt.target.files import GRAPH, KIT, PLAN, RECORD, REFERENCE
from leanbeat.ecg.card import Card
from leanbeat.train.recipes import MODELS, shipped_weights
from leanbeat.train.recipes import WEIGHTS as SHIPPED

if TYPE_CHECKING:
    from leanbeat.deploy.graph import Graph
    from leanbeat.deploy.runners.cuda import CudaRunner
    from leanbeat.train.checkpoint import Checkpoint

# What a run leaves in its folder.
CHECKPOINT, FLOAT_ONNX, INT8_ONNX, BUNDLE = (
    "model.safetensors",
    "model.onnx",
    "model.int8.onnx",
    "native",
)
HALF_ONNX = "model.fp16.onnx"
# Each engine, and the kind of artefact that it runs.
ENGINES = {
    "pytorch": "checkpoint",
    **dict.fromkeys(("onnxruntime", "openvino", "litert"), "onnx"),
    "native": "native",
}
OPTIONAL_ENGINES = {"openvino": "openvino", "litert": "ai_edge_litert"}  # and their modules
CUDA_ENGINES = {"pytorch": "checkpoint", "onnxruntime": "onnx", "tensorrt": "tensorrt"}


def installed_engines() -> list[str]:
    absent = [name for name, module in OPTIONAL_ENGINES.items() if not find_spec(module)]
    return [name for name in ENGINES if name not in absent]


@dataclass(frozen=True)
class Artefact:
    name: str  # as the user gave it
    kind: str  # "checkpoint", "onnx", "native" or "tensorrt"
    path: Path | None  # None for a named model without weights, which is built when needed
    held: Checkpoint | None = None  # a checkpoint that is not, or not as it stands, in a file
    told: Card | None = None  # for an engine, in place of any that it carries
    code: Path | None = None  # the user's module that built its network
    original: Artefact | None = None  # of which this is a copy, made to suit

    @cached_property
    def checkpoint(self) -> Checkpoint:
        if self.kind != "checkpoint":
            raise InputError(
                f"{self.name} is an exported engine, and this needs a checkpoint: "
                f"give the {CHECKPOINT} that it was made from"
            )
        if self.held is not None:
            return self.held
        from leanbeat.train.checkpoint import fresh, load_checkpoint

        return load_checkpoint(self.path) if self.path else fresh(MODELS[self.name].card())

    @cached_property
    def trainable(self) -> Checkpoint:
        """Its checkpoint, or an ONNX file's graph brought into PyTorch."""
        if self.kind != "onnx":
            return self.checkpoint
        if self.precision != "fp32":
            raise InputError(f"{self.name} is {self.precision} already: give the float32 model")
        from leanbeat.deploy.to_pytorch import to_checkpoint

        return to_checkpoint(self.file, self.described(), self.runner(), self.name)

    @cached_property
    def can_be_trained(self) -> bool:
        try:
            return self.trainable is not None
        except InputError:
            return False

    @cached_property
    def graph(self) -> Graph:
        from leanbeat.deploy.graph import Graph

        return Graph(self.file / GRAPH if self.kind == "tensorrt" else self.file)

    @property
    def file(self) -> Path:
        assert self.path is not None
        return self.path

    @property
    def files(self) -> list[Path]:
        """Those that it is read from."""
        if self.original is not None:
            return self.original.files
        parts = {"native": (MANIFEST, WEIGHTS), "tensorrt": (KIT, GRAPH, REFERENCE, PLAN, RECORD)}
        if self.kind in parts:
            return [self.file / name for name in parts[self.kind]]
        found = [path for path in (self.path, self.code) if path]
        if self.kind == "onnx":
            from leanbeat.deploy.foreign import weight_files

            found += weight_files(self.file)
        return found

    @cached_property
    def card(self) -> Card | None:
        """None for an ONNX file that leanbeat did not write, and for its bundle or kit."""
        if self.told is not None:
            return self.told
        if self.path is None and self.held is None:
            return MODELS[self.name].card()
        if self.kind == "checkpoint":
            return self.checkpoint.card
        if self.kind == "tensorrt":
            return card_of(read_kit(self.file))
        return self.graph.card if self.kind == "onnx" else read_manifest(self.file).card

    @property
    def precision(self) -> str:
        if self.kind == "checkpoint":
            return "fp32"
        if self.kind == "tensorrt":
            return read_kit(self.file).precision
        return self.graph.precision if self.kind == "onnx" else read_manifest(self.file).precision

    def described(self) -> Card:
        if self.card is None:
            raise InputError(
                f"{self.name} does not say how its beats are cut or what its classes are: "
                "give labelled windows with --data FILE, or a model that leanbeat wrote"
            )
        return self.card

    def runner(self, threads: int = 1, engine: str | None = None) -> Runner:
        """`engine` chooses among those that run ONNX files. Only a kit runs on the GPU."""
        if self.kind == "tensorrt":
            return self.cuda_runner()
        if self.kind == "checkpoint":
            from leanbeat.deploy.runners.pytorch import TorchRunner

            return TorchRunner(self.checkpoint, threads)
        if self.kind == "native":
            from leanbeat.deploy.runners.native import NativeRunner

            return NativeRunner(self.file, threads)
        if engine == "openvino":
            from leanbeat.deploy.runners.openvino import OpenVinoRunner

            return OpenVinoRunner(self.file, threads, self.card)
        if engine == "litert":
            from leanbeat.deploy.runners.litert import LiteRtRunner

            return LiteRtRunner(self.file, self.graph, threads)
        from leanbeat.deploy.runners.ort import OrtRunner

        return OrtRunner(self.file, threads)

    def cuda_runner(self) -> CudaRunner:
        if self.kind == "checkpoint":
            from leanbeat.deploy.runners.pytorch_cuda import TorchCudaRunner

            return TorchCudaRunner(self.checkpoint)
        if self.kind == "onnx":
            from leanbeat.deploy.runners.ort_cuda import OrtCudaRunner

            return OrtCudaRunner(self.file, self.card)
        from leanbeat.deploy.runners.tensorrt import TensorRtRunner

        return TensorRtRunner(self.file)


def _kind_of_file(path: Path) -> str:
    """By the first bytes, so that a renamed file still opens; by the ending if they are damaged."""
    with path.open("rb") as stream:
        start = stream.read(64)
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the model: run `git lfs pull`")
    if advice := conversion_advice(path):
        raise InputError(advice)
    if start[8:9] == b"{":
        return "checkpoint"
    if start.startswith((b"PK", b"\x80")):
        raise InputError(
            f"{path} is a pickle or an archive, which could run code and is never loaded: "
            "give a .safetensors checkpoint, an ONNX file or an unpacked bundle; or, for a state "
            f"dict, `--model package.module:factory --weights {path}`"
        )
    endings = {".safetensors": "checkpoint", ".onnx": "onnx"}
    if kind := endings.get(path.suffix.lower(), "onnx" if start.startswith(b"\x08") else None):
        return kind
    raise InputError(f"{path} is not a model: give a checkpoint, an ONNX file or a bundle folder")


def _named(name: str, int8: str | None) -> Artefact:
    shipped = {"native": SHIPPED / f"{name}-int8", "onnx": SHIPPED / f"{name}.int8.onnx"}
    if int8 and shipped[int8].exists():
        return Artefact(name, int8, shipped[int8])
    return Artefact(name, "checkpoint", shipped_weights(name))


def resolve(model: str | os.PathLike[str], int8: str | None = None) -> Artefact:
    """A model's name, or the path of a checkpoint, an ONNX file, a bundle, a kit or a run.

    A name stands for its checkpoint. With `int8`, "native" or "onnx", it stands for that form of
    the model where one ships: those were calibrated on real beats, and need no PyTorch.
    """
    name = os.fspath(model)
    if isinstance(model, str) and name in MODELS:
        return _named(name, int8)
    path = Path(os.path.expanduser(name))
    if not name or not path.exists():
        raise InputError(
            f"unknown model {name!r}: it is no file or folder, nor one of {', '.join(MODELS)}"
        )
    if path.is_file():
        if path.name in (MANIFEST, WEIGHTS):
            raise InputError(f"{path} is one part of a bundle: give its folder")
        if path.name in (KIT, PLAN, RECORD, REFERENCE) and path.with_name(KIT).is_file():
            raise InputError(f"{path} is one part of a kit: give its folder")
        return Artefact(name, _kind_of_file(path), path)
    if (path / CHECKPOINT).is_file():
        return Artefact(name, "checkpoint", path / CHECKPOINT)
    if (path / KIT).is_file() or ((path / RECORD).is_file() and (path / PLAN).is_file()):
        return Artefact(name, "tensorrt", path)
    if (path / FLOAT_ONNX).is_file():  # the run of an ONNX file
        return Artefact(name, "onnx", path / FLOAT_ONNX)
    if (path / MANIFEST).is_file():
        return Artefact(name, "native", path)
    if advice := conversion_advice(path):
        raise InputError(advice)
    raise InputError(
        f"{path} holds no model: a bundle has a {MANIFEST}, a kit a {KIT}, and a run's folder a "
        f"{CHECKPOINT}"
    )
