"""Runs a leanbeat bundle from Python, with NumPy and nothing else.

    from engine import Engine
    logits = Engine()(beats)  # float32 (batch, leads, samples) -> (batch, classes)

The first use compiles the C beside this file, with $CC, cc, gcc, clang or the ziglang package.
"""

from __future__ import annotations

import ctypes
import json
import math
import os
import struct
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from leanbeat.base.compiling import EngineError, build

HERE = Path(__file__).resolve().parent
KERNELS = ("portable", "avx2", "avx-vnni", "avx512", "avx512-vbmi", "neon", "neon-dot")
_SIZES, _SLACK = 21, 16  # LB_SIZES and LB_SLACK
_TILES = (32, 16, 8, 4, 2)  # beats that go through each layer together
_TILE_BYTES = 128 << 10  # of their scratch, unless the weights need a larger cache anyway
_address = ctypes.addressof  # with the next, quicker than NumPy's way
_first_byte: Any = ctypes.c_char.from_buffer


class _Call(ctypes.Structure):
    """lb_call"""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("weights", "scratch", "input", "output")),
        ("kernels", ctypes.c_int),
    ]


def load_library(build_folder: Path) -> ctypes.CDLL:
    library = build(HERE / "engine.c", HERE, build_folder)
    pointer, size = ctypes.c_void_p, ctypes.c_size_t
    library.lb_check.argtypes = [pointer, size]
    library.lb_explain.restype = ctypes.c_char_p
    library.lb_kernels_name.restype = ctypes.c_char_p
    library.lb_scratch.argtypes, library.lb_scratch.restype = [pointer, size], size
    library.lb_run_tiled.argtypes = [
        pointer,
        ctypes.c_int,
        *[pointer] * 2,
        size,
        pointer,
        size,
        size,
    ]
    return library


def kernel_numbers(library: ctypes.CDLL) -> dict[str, int]:
    """The sets that this CPU can run, from the slowest to the quickest."""
    numbers: dict[str, int] = {}
    for number in range(library.lb_best_kernels() + 1):
        numbers.setdefault(library.lb_kernels_name(number).decode(), number)
    return numbers


def supported_kernels(library: ctypes.CDLL) -> list[str]:
    return list(kernel_numbers(library))


def aligned(data: bytes) -> np.ndarray:
    """A copy that starts on a cache line, as the arrays in a weights file do."""
    room = np.empty(len(data) + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][: len(data)]
    copy[:] = np.frombuffer(data, np.uint8)
    return copy


def choose_kernels(library: ctypes.CDLL, wanted: str | None = None) -> str:
    supported = supported_kernels(library)
    kernels = wanted or os.environ.get("LEANBEAT_KERNELS") or supported[-1]
    if kernels not in supported:
        raise EngineError(f"this CPU has no {kernels!r} kernels: use one of {', '.join(supported)}")
    return kernels


def join(inputs: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """A model's several inputs, back to back for each beat."""
    arrays = [np.asarray(array, np.float32) for array in inputs]
    given = [array.shape for array in arrays]
    if given != [(*given[0][:1], *shape) for shape in shapes] or not given[0]:
        raise ValueError(f"the inputs have shapes {given}: give a batch of each of {list(shapes)}")
    rows = [array.reshape(len(array), 1, math.prod(array.shape[1:])) for array in arrays]
    return np.concatenate(rows, axis=2)


class Engine:
    """The model in `folder`. Several threads may call one engine at once.

    `kernels` is one of KERNELS; by default $LEANBEAT_KERNELS, or the best that the CPU has.
    `convert` gives the weights in this engine's format, if they may be in an earlier one.
    """

    def __init__(
        self,
        folder: str | Path = HERE,
        kernels: str | None = None,
        build_folder: Path = HERE / "build",
        convert: Callable[[bytes], bytes] = bytes,
    ) -> None:
        folder = Path(folder)
        try:
            self.manifest = json.loads((folder / "manifest.json").read_bytes())
            self.input_shape = tuple(int(side) for side in self.manifest["input_shape"])
            inputs = self.manifest.get("inputs", [{"shape": self.input_shape}])
            self.input_shapes = tuple(tuple(map(int, own["shape"])) for own in inputs)
            outputs = self.manifest.get("outputs", ())  # which earlier bundles lack
            self.output_shapes = tuple(tuple(map(int, own["shape"])) for own in outputs)
            checksum = self.manifest["checksum"]
            stored = (folder / "weights.bin").read_bytes()
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise EngineError(
                f"{folder} is not a whole bundle ({error}): copy or export it again"
            ) from error
        self._library = load_library(build_folder)
        try:
            self._weights = aligned(convert(stored))
        except EngineError as error:
            raise EngineError(f"{folder / 'weights.bin'}: {error}") from error
        status = self._library.lb_check(self._weights.ctypes.data, self._weights.size)
        if status:
            reason = self._library.lb_explain(status).decode()
            raise EngineError(f"{folder / 'weights.bin'}: {reason}")
        header = struct.unpack_from("<11I", self._weights.data)  # lb_header
        self.outputs, self._any_length = header[10], False
        leads, samples = header[8], 0
        if header[4] and (first := self._weights[44:68].view("<u4"))[0] == _SIZES:
            self._any_length, (leads, samples) = True, first[4:].tolist()
        sizes = (math.prod(self.input_shape), sum(map(math.prod, self.input_shapes)))
        if (
            int.from_bytes(stored[8:12], "little") != checksum
            or len(self.input_shape) != 2
            or sizes != (header[8], header[8])
            or sum(map(math.prod, self.output_shapes)) not in (0, self.outputs)
            or (self._any_length and self.input_shape != (leads, samples))
        ):
            raise EngineError(
                f"weights.bin and manifest.json in {folder} belong to different models: "
                "copy or export the bundle again"
            )
        self.kernels = choose_kernels(self._library, kernels)
        self._numbers = kernel_numbers(self._library)
        self._address = self._weights.ctypes.data
        self._idle: list[tuple[int, int, int, np.ndarray]] = []  # see _new_room
        self._calls: dict[str, list[Any]] = {name: [] for name in self._numbers}  # idle, too

    def __call__(self, beats: np.ndarray, *others: np.ndarray) -> Any:
        """In the source's own shapes: an array for each input, and a tuple for several outputs."""
        if others or self.input_shape != np.shape(beats)[1:] == self.input_shapes[0]:
            beats = join((beats, *others), self.input_shapes)
        rows = self.run_contiguous(np.require(beats, np.float32, ("C", "W", "E", "A")))
        if self.output_shapes in ((), (rows.shape[1:],)):
            return rows
        ends = np.cumsum([math.prod(shape) for shape in self.output_shapes])
        parts = zip(np.split(rows, ends[:-1], axis=1), self.output_shapes, strict=True)
        outputs = tuple(part.reshape(len(rows), *shape) for part, shape in parts)
        return outputs if len(outputs) > 1 else outputs[0]

    def bind_one(self) -> Callable[[np.ndarray], np.ndarray | None]:
        """As `run_finite`, with arrays of its own, and so for one thread at a time."""
        scratch = self._library.lb_scratch(self._address, self.input_shape[1])
        shapes = (scratch, (1, *self.input_shape), (1, self.outputs))
        room, given, logits = (np.zeros(shape, np.float32) for shape in shapes)
        addresses = (array.ctypes.data for array in (room, given, logits))
        call = _Call(self._address, *addresses, self._numbers[self.kernels])
        call.kept = room, self._weights  # for as long as it points to them
        run, pointer, copy = self._library.lb_run_finite, ctypes.byref(call), logits.copy

        def run_one(beat: np.ndarray) -> np.ndarray | None:
            given[...] = beat
            return copy() if run(pointer) else None

        return run_one

    def run_finite(self, beat: np.ndarray) -> np.ndarray | None:
        """The quickest way to run a batch of one. None if it holds NaN or infinity."""
        idle = self._calls[self.kernels]
        try:
            run_one = idle.pop()
        except IndexError:
            run_one = self.bind_one()
        result = run_one(beat)
        idle.append(run_one)
        return result

    def _new_room(self, samples: int) -> tuple[int, int, int, np.ndarray]:
        """The samples and the tile that it is for, its address, and the scratch itself."""
        each = self._library.lb_scratch(self._address, samples)
        most = max(_TILE_BYTES, self._weights.size // 8)
        tile = next((own for own in _TILES if 4 * each * own <= most), 1)
        scratch = np.zeros(2 * tile * (each + _SLACK) if each else 0, np.float32)
        return samples, tile, scratch.ctypes.data, scratch

    def _refuse(self, shape: tuple[int, ...]) -> ValueError:
        leads, samples = self.input_shape
        wanted = "32 to 65536" if self._any_length else samples
        return ValueError(f"the beats have shape {shape}: give (batch, {leads}, {wanted})")

    def run_contiguous(self, beats: np.ndarray) -> np.ndarray:
        """Of beats that are contiguous, writable float32 already."""
        shape = beats.shape
        if shape[1:] != self.input_shape and not (
            self._any_length and len(shape) == 3 and shape[1] == self.input_shape[0]
        ):
            raise self._refuse(shape)
        logits = np.empty((shape[0], self.outputs), np.float32)
        if not shape[0]:
            return logits
        try:
            room = self._idle.pop()  # in one step, so that no two threads get the same
        except IndexError:
            room = (0, 0, 0, logits)
        if room[0] < shape[2]:
            room = self._new_room(shape[2])
        if (
            not room[3].size
            or not shape[2]
            or self._library.lb_run_tiled(
                self._address,
                self._numbers[self.kernels],
                room[2],
                _address(_first_byte(beats)),
                shape[2],
                _address(_first_byte(logits)),
                shape[0],
                room[1],
            )
        ):
            raise self._refuse(shape)
        self._idle.append(room)
        return logits
