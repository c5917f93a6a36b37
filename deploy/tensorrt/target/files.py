"""A kit's folder: what `kit.json` says, and the files that it vouches for."""

from __future__ import annotations

import hashlib
import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .errors import KitError

FORMAT = 1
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
def reading(path: Path, fix: str) -> Iterator[dict[str, Any]]:
    """A JSON file of a known format. Whatever the block misses in it counts as damage."""
    try:
        data = json.loads(path.read_bytes())
        if data["format"] > FORMAT:
            raise KitError(
                f"{path} has format {data['format']}, and this release reads up to {FORMAT}: "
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


class Kit:
    FIX = "copy or export the kit again"

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with reading(folder / KIT, self.FIX) as data:
            self.model, self.precision = str(data["model"]), str(data["precision"])
            self.input, self.output = str(data["input"]), str(data["output"])
            # Each is (batch, leads, samples).
            self.least, self.usual, self.most = (
                _shape(data["profile"][key]) for key in ("min", "opt", "max")
            )
            if not len(self.least) == len(self.usual) == len(self.most) == 3:
                raise ValueError("its profile is not of (batch, leads, samples)")
            self.output_shape = _shape(data["output_shape"])  # of one beat
            self.sparse_layers = int(data["sparse_layers"])
            self.multi_label = bool(data["multi_label"])
            self.most_error = float(data["limits"]["error"])
            self.least_agreement = float(data["limits"]["agreement"])
            self.digests = {name: str(data["sha256"][name]) for name in (GRAPH, REFERENCE)}
            self.size, self.card = dict(data["size"]), data["card"]
            self.notices = list(map(str, self.card["notices"])) if self.card else []
            self.untrained = bool(self.card) and not self.card["trained"]

    @property
    def fixed_batch(self) -> int:
        """0 if it is free."""
        return self.most[0] if self.least[0] == self.most[0] else 0

    def read(self, name: str) -> bytes:
        path = self.folder / name
        if not path.is_file():
            raise KitError(f"{path} is missing: {self.FIX}")
        content = path.read_bytes()
        if digest(content) != self.digests[name]:
            raise KitError(f"{path} is damaged, or is not this kit's own: {self.FIX}")
        return content

    def reference(self) -> tuple[np.ndarray, np.ndarray]:
        """Beats, with NaN after the end of any short one, and the source model's logits."""
        content = self.read(REFERENCE)
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                beats, logits = arrays["beats"], arrays["logits"]
            if (
                {beats.dtype.kind, logits.dtype.kind} != {"f"}
                or beats.ndim != 3
                or not beats.size
                or logits.shape != (len(beats), *self.output_shape)
            ):
                raise ValueError(f"it has beats {beats.shape} and logits {logits.shape}")
        except Exception as error:  # the archive, its codecs and NumPy each have their own
            raise KitError(f"{self.folder / REFERENCE} is damaged ({error}): {self.FIX}") from error
        return beats, logits
