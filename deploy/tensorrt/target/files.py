"""A kit's folder: what `kit.json` says, and the files that it vouches for."""

from __future__ import annotations

import hashlib
import io
import json
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .errors import KitError

FORMAT = 2
PRECISIONS = ("fp32", "fp16", "int8")  # and the names of the kits in a folder of all three
KIT, GRAPH, REFERENCE = "kit.json", "model.onnx", "reference.npz"
PLAN, RECORD, RESULTS = "model.plan", "plan.json", "results.json"  # each for one machine


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def write(path: Path, content: bytes) -> None:
    """So that nobody meets half of the file."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, document: dict[str, Any]) -> None:
    write(path, json.dumps(document, indent=1).encode() + b"\n")


@contextmanager
def reading(path: Path, newest: int, fix: str) -> Iterator[dict[str, Any]]:
    """A JSON file of a known format. Whatever the block misses in it counts as damage."""
    try:
        data = json.loads(path.read_bytes())
        if data["format"] > newest:
            raise KitError(
                f"{path} has format {data['format']}, and this release reads up to {newest}: "
                "upgrade leanbeat"
            )
        yield data
    except FileNotFoundError as error:
        raise KitError(f"{path} is missing: {fix}") from error
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise KitError(f"{path} is damaged ({type(error).__name__}: {error}): {fix}") from error


def _shape(sides: Any) -> tuple[int, ...]:
    if not all(type(side) is int and side > 0 for side in sides):
        raise ValueError(f"{sides!r:.40} is no shape")
    return tuple(sides)


def input_shapes(joined: tuple[int, ...], each: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """Of a batch of beats of shape `joined`. Only a lone input of two axes can vary in length."""
    if [len(shape) for shape in each] == [2]:
        return [joined]
    return [(joined[0], *shape) for shape in each]


class Part(NamedTuple):
    """What so many neighbouring columns of the joined outputs mean."""

    kind: str  # "class", "labels" or "values"
    size: int
    width: int  # the numbers that make one decision
    stride: int  # from one of those to the next
    threshold: float  # that a label's score, or a lone class's, must pass


class Limits(NamedTuple):
    """Errors are shares of the range of the source's output. All but the first are for int8."""

    error: float
    agreement: float
    typical_error: float = math.inf
    value_error: float = math.inf


def _part(data: dict[str, Any]) -> Part:
    size, width, stride = _shape([data["size"], data["width"], data["stride"]])
    if data["kind"] not in ("class", "labels", "values") or size % (width * stride):
        raise ValueError(f"{data!r:.80} is no output")
    return Part(data["kind"], size, width, stride, float(data["threshold"]))


def _from_format_1(data: dict[str, Any]) -> dict[str, Any]:
    """It had one input, and one output whose first axis held classes or labels."""
    shape, kind = _shape(data["output_shape"]), "labels" if data["multi_label"] else "class"
    part = Part(kind, math.prod(shape), math.prod(shape[:1]), math.prod(shape[1:]), 0.0)
    return {
        **data,
        "inputs": [{"name": data["input"], "shape": data["profile"]["opt"][1:]}],
        "outputs": [{"name": data["output"], "shape": shape}],
        "parts": [part._asdict()],
        "matrix_products": True,
    }


class Kit:
    FIX = "copy or export the kit again"

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with reading(folder / KIT, FORMAT, self.FIX) as data:
            data = _from_format_1(data) if data["format"] == 1 else data
            self.model, self.precision = str(data["model"]), str(data["precision"])
            # Each tensor's name, and its shape for one beat.
            self.inputs, self.outputs = (
                {str(own["name"]): _shape(own["shape"]) for own in data[key]}
                for key in ("inputs", "outputs")
            )
            # Each is (batch, leads, samples), or (batch, 1, all) of inputs that are joined.
            self.least, self.usual, self.most = (
                _shape(data["profile"][key]) for key in ("min", "opt", "max")
            )
            if not len(self.least) == len(self.usual) == len(self.most) == 3:
                raise ValueError("its profile is not of (batch, leads, samples)")
            self.parts = [_part(own) for own in data["parts"]]
            self.output_size = sum(map(math.prod, self.outputs.values()))
            if not 0 < self.output_size == sum(part.size for part in self.parts) or (
                sum(map(math.prod, self.inputs.values())) != math.prod(self.usual[1:])
            ):
                raise ValueError("its tensors' sizes do not add up")
            self.sparse_layers = int(data["sparse_layers"])
            self.matrix_products = bool(data["matrix_products"])
            self.limits = Limits(**{key: float(own) for key, own in dict(data["limits"]).items()})
            self.digests = {name: str(data["sha256"][name]) for name in (GRAPH, REFERENCE)}
            self.size, self.card = dict(data["size"]), data["card"]
            self.notices = list(map(str, self.card["notices"])) if self.card else []
            self.untrained = bool(self.card) and not self.card["trained"]

    @property
    def fixed_batch(self) -> int:
        """0 if it is free."""
        return self.most[0] if self.least[0] == self.most[0] else 0

    def input_shapes(self, joined: tuple[int, ...]) -> list[tuple[int, ...]]:
        return input_shapes(joined, list(self.inputs.values()))

    def read(self, name: str) -> bytes:
        path = self.folder / name
        if not path.is_file():
            raise KitError(f"{path} is missing: {self.FIX}")
        content = path.read_bytes()
        if digest(content) != self.digests[name]:
            raise KitError(f"{path} is damaged, or is not this kit's own: {self.FIX}")
        return content

    def reference(self) -> tuple[np.ndarray, np.ndarray]:
        """Beats, with NaN after the end of any short one, and the source model's rows."""
        content = self.read(REFERENCE)
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                beats, logits = arrays["beats"], arrays["logits"]
            if (
                {beats.dtype.kind, logits.dtype.kind} != {"f"}
                or beats.ndim != 3
                or not beats.size
                or (len(logits), logits.size) != (len(beats), len(beats) * self.output_size)
            ):
                raise ValueError(f"it has beats {beats.shape} and logits {logits.shape}")
        except Exception as error:  # the archive, its codecs and NumPy each have their own
            raise KitError(f"{self.folder / REFERENCE} is damaged ({error}): {self.FIX}") from error
        return beats, logits.reshape(len(beats), -1)
