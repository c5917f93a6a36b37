"""The front end of every bundle, from Python: samples in, beats with their windows out.

The C beside this file does the work, so a model is trained on what it will meet on a device.
"""

from __future__ import annotations

import ctypes
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from leanbeat.base.compiling import EngineError, build
from leanbeat.base.errors import InputError
from leanbeat.base.files import cache_folder
from leanbeat.ecg.front.cuts import cut_for
from leanbeat.ecg.records import rate_refusal
from leanbeat.ecg.windows.cut import InputRecipe

SOURCES = Path(__file__).parent
BEAT = 0
FAULTS = {1: "gap", 2: "flat", 3: "clipped", 4: "noise"}  # the other kinds of event
FEATURES = 88
PACED, NOT_ECG = 1, 2
# What can be said of a whole recording, by its bit.
REMARKS = {
    PACED: "PACED: pacing spikes come before the beats. A paced beat is labelled N, and the other "
    "labels are less sure.",
    NOT_ECG: "NOT AN ECG: the signal is more like a pulse wave or movement. Choose the ECG lead.",
}
EVENT = np.dtype([("kind", "i4"), ("length", "i4"), ("sample", "i8"), ("end", "i8")])
_PIECE_S = 120  # the most that is pushed at once
_HELD_S = 8  # more than the front end holds back
_MOST_PER_S = 15  # candidates, of which only some are beats

# A beat, or a stretch that is unreadable for the reason `FAULTS[kind]`, up to `end`.
LABELLED = np.dtype(
    [("kind", "i1"), ("sample", "i8"), ("end", "i8"), ("label", "U1"), ("confidence", "f4")]
)


class _Finds(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("events", "windows", "at", "heights", "features")),
        *((name, ctypes.c_size_t) for name in ("size", "n_events", "n_beats", "n_candidates")),
    ]


@dataclass(frozen=True)
class Found:
    events: np.ndarray  # of EVENT, in order of time
    windows: (
        np.ndarray
    )  # float32 (beats, rows, samples); see `ecg.windows.ragged` if their length is free
    # What the detector put to its network, if it was given one: sample, height and features.
    candidates: tuple[np.ndarray, ...]

    @property
    def beats(self) -> np.ndarray:
        return self.events["sample"][self.events["kind"] == BEAT]


def library() -> ctypes.CDLL:
    try:
        built = build(SOURCES / "host.c", SOURCES, cache_folder() / "engine")
    except EngineError as error:
        raise InputError(str(error)) from error
    pointer, size = ctypes.c_void_p, ctypes.c_size_t
    built.lb_host_size.restype = size
    built.lb_host_init.argtypes = [pointer, ctypes.c_float, pointer, pointer, size, pointer]
    built.lb_host_push.argtypes = [pointer, pointer, size, pointer]
    built.lb_host_remarks.argtypes = [pointer]
    return built


def _address(array: np.ndarray | None) -> int | None:
    return None if array is None else array.ctypes.data


class Front:
    """For one recording. With `given`, those samples are the beats, and nothing is unreadable.

    `network` replaces the detector's weights, to train them.
    """

    def __init__(
        self,
        fs_hz: float,
        recipe: InputRecipe,
        given: np.ndarray | None = None,
        network: np.ndarray | None = None,
    ) -> None:
        self._library, self._fs_hz = library(), fs_hz
        self._shape = (recipe.rows, recipe.samples)
        self._given = None if given is None else np.ascontiguousarray(given, np.int64)
        self._network = None if network is None else np.ascontiguousarray(network, np.float32)
        self._state = np.empty(self._library.lb_host_size() // 8 + 1, np.int64)
        self._pushed, self._beats = 0, 0
        cut = cut_for(recipe)
        known = _address(self._given), 0 if given is None else len(given), _address(self._network)
        if not self._library.lb_host_init(_address(self._state), fs_hz, ctypes.byref(cut), *known):
            raise rate_refusal(fs_hz)

    def _push(self, samples: np.ndarray) -> Found:
        self._pushed += len(samples)
        room = int((len(samples) / self._fs_hz + _HELD_S) * _MOST_PER_S)
        if self._given is not None:
            room += int(np.searchsorted(self._given, self._pushed)) - self._beats
        events, windows = np.empty(room, EVENT), np.empty((room, *self._shape), np.float32)
        seen = 0 if self._network is None else room
        candidates = (
            np.empty(seen, np.int64),
            np.empty(seen, "f4"),
            np.empty((seen, FEATURES), "f4"),
        )
        finds = _Finds(*map(_address, (events, windows, *candidates)), windows[0].size)
        self._library.lb_host_push(
            _address(self._state), _address(samples), len(samples), ctypes.byref(finds)
        )
        self._beats += finds.n_beats
        events, windows = events[: finds.n_events], windows[: finds.n_beats]
        lengths = events["length"][events["kind"] == BEAT]
        if np.any(lengths < self._shape[1]):
            windows[:, 0][np.arange(self._shape[1]) >= lengths[:, None]] = np.nan
        return Found(events, windows, tuple(c[: finds.n_candidates] for c in candidates))

    @property
    def remarks(self) -> int:
        """Bits of REMARKS, on the recording so far."""
        return int(self._library.lb_host_remarks(_address(self._state)))

    def run(self, blocks: Iterable[np.ndarray]) -> Iterator[Found]:
        """What each block brings, and last what was held back. NaN is a missing sample."""
        most = round(_PIECE_S * self._fs_hz)
        for block in blocks:
            for start in range(0, len(block), most):
                yield self._push(np.ascontiguousarray(block[start : start + most], np.float32))
        yield self._push(np.empty(0, np.float32))

    def whole(self, signal: np.ndarray) -> Found:
        events, windows, candidates = zip(
            *((f.events, f.windows, f.candidates) for f in self.run([signal])), strict=True
        )
        joined = tuple(map(np.concatenate, zip(*candidates, strict=True)))
        return Found(np.concatenate(events), np.concatenate(windows), joined)


def wearer_windows(
    signal: np.ndarray, fs_hz: float, peaks: np.ndarray, recipe: InputRecipe
) -> np.ndarray:
    """`peaks` must be all the beats, in order."""
    return Front(fs_hz, recipe, given=peaks).whole(signal).windows
