"""The monitor from Python: samples in, events out, with the beat classifier run in between.

Every bundle carries this file, so it needs NumPy alone, and runs on Python 3.10.
"""

from __future__ import annotations

import ctypes
import numbers
import struct
import threading
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

# Worst first, as in monitor.h.
KINDS = (
    *("vf", "vt", "pause", "af", "svt"),
    *("bradycardia", "tachycardia", "bigeminy", "trigeminy", "couplet"),
)
BEAT, FRAME, EPISODE = 0, 16, 18
FAULTS = {1: "gap", 2: "flat", 3: "clipped", 4: "noise"}
LEAST_HZ, MOST_HZ = 64, 10_000

# lb_finding and lb_monitor_report
FINDING = np.dtype(
    [("kind", "i4"), ("length", "i4"), ("sample", "i8"), ("end", "i8"), ("values", "f4", 40)]
)
REPORT = np.dtype(
    [
        *(("kind", "i4"), ("label", "i4"), ("sample", "i8"), ("end", "i8"), ("beats", "i8")),
        *(("ongoing", "i4"), ("confidence", "f4"), ("heart_rate_bpm", "f4")),
    ],
    align=True,
)
_HEADER = struct.Struct("<4sIdii")  # lb_saved_header
_WHOLE = 0x2144DF1C  # the CRC-32 of any bytes that end in their own
_Monitor = TypeVar("_Monitor", bound="BaseMonitor")
_PIECE_S = 120  # the most that is pushed at once
_HELD_S = 8  # more than the front end holds back
_BEATS_PER_S, _FINDINGS_PER_S = 6, 40  # more than there can be
_REPORTS_PER_FINDING = 1 + 2 * len(KINDS)


def declared(library: ctypes.CDLL) -> ctypes.CDLL:
    """The library of host.c, with the types of its functions."""
    pointer, size, number = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    functions: dict[str, tuple[Any, ...]] = {
        "size": (size,),
        "init": (number, pointer, ctypes.c_double, pointer, size, pointer, number, number, number),
        "observe": (size, pointer, pointer, size, pointer, size, pointer, size, pointer),
        "judge": (size, pointer, pointer, size, pointer, pointer, size),
        "finished": (number, pointer),
        "remarks": (number, pointer),
        "heart_rate": (ctypes.c_float, pointer),
        "save": (size, pointer, pointer, size),
        "restore": (ctypes.c_char_p, pointer, pointer, size),
        "rewire": (None, pointer, pointer, pointer, pointer),
    }
    for name, (result, *arguments) in functions.items():
        function = getattr(library, f"lb_host_{name}")
        function.restype, function.argtypes = result, arguments
    return library


@dataclass(frozen=True)
class Classifier:
    """A beat classifier, and the library that it sits in. Any number of chains may share one."""

    library: ctypes.CDLL
    cut: bytes  # an lb_cut
    shape: tuple[int, ...]  # of a window
    letters: str  # the AAMI class of each output
    gives_probabilities: bool
    run: Callable[[np.ndarray], np.ndarray]  # windows to a row of outputs for each


def as_samples(samples: Any) -> np.ndarray:
    """One lead as contiguous float32. None and masked values become NaN."""
    try:
        given = np.asanyarray(samples)
        if given.dtype.kind not in "fiuO" or isinstance(samples, bytearray):
            raise TypeError(f"they are {type(samples).__name__}, of {given.dtype}")
        if given.dtype != np.float32:
            with np.errstate(over="ignore"):
                given = given.astype(np.float32)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"the samples are not numbers ({error}): give an array or a list of them, "
            "with NaN for one that is missing"
        ) from error
    if given.size and given.size != max(given.shape, default=1):
        raise ValueError(f"the samples have shape {given.shape}: give one lead")
    if type(given) is not np.ndarray:
        given = np.asarray(np.ma.filled(given, np.nan))
    return np.require(given, requirements=("C", "A")).reshape(-1)


def checked_rate(fs: Any) -> float:
    if not isinstance(fs, numbers.Real) or not LEAST_HZ <= float(fs) <= MOST_HZ:
        raise ValueError(f"fs is {fs!r}: give the sampling rate, from {LEAST_HZ} to {MOST_HZ} Hz")
    return float(fs)


class Chain:
    """One recording through the monitor, in arrays of REPORT."""

    def __init__(self, classifier: Classifier, fs_hz: float, own_model: bool = False) -> None:
        self.fs_hz, self._classifier = checked_rate(fs_hz), classifier
        self.library = classifier.library
        self._state = np.zeros(self.library.lb_host_size() // 8 + 1, np.int64)
        self.address = self._state.ctypes.data
        letters = classifier.letters.encode()
        window = classifier.cut, int(np.prod(classifier.shape))
        outputs = letters, len(letters), classifier.gives_probabilities
        if not self.library.lb_host_init(self.address, self.fs_hz, *window, *outputs, own_model):
            raise ValueError(f"the model has {len(letters)} outputs: use one with 1 to 256")

    def observe(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first half: findings, and the logits of their beats. No samples end the recording."""
        seconds, beats = int(len(samples) / self.fs_hz) + _HELD_S, ctypes.c_size_t()
        findings = np.empty(seconds * _FINDINGS_PER_S, FINDING)
        windows = np.empty((seconds * _BEATS_PER_S, *self._classifier.shape), np.float32)
        arrays = (samples, findings, windows)
        places = [value for array in arrays for value in (array.ctypes.data, len(array))]
        count = self.library.lb_host_observe(self.address, *places, ctypes.byref(beats))
        shape = (beats.value, len(self._classifier.letters))
        if not beats.value:
            return findings[:count], np.empty(shape, np.float32)
        logits = self._classifier.run(windows[: beats.value])
        return findings[:count], np.ascontiguousarray(logits, np.float32).reshape(shape)

    def judge(self, findings: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """The second half."""
        reports = np.empty(len(findings) * _REPORTS_PER_FINDING, REPORT)
        given = findings.ctypes.data, len(findings), logits.ctypes.data
        count = self.library.lb_host_judge(self.address, *given, reports.ctypes.data, len(reports))
        return reports[:count].copy()

    def pieces(self, samples: np.ndarray) -> Iterator[np.ndarray]:
        most = round(_PIECE_S * self.fs_hz)
        for start in range(0, len(samples), most):
            yield as_samples(samples[start : start + most])

    def push(self, samples: np.ndarray) -> Iterator[np.ndarray]:
        for piece in self.pieces(samples):
            yield self.judge(*self.observe(piece))

    def finish(self) -> np.ndarray:
        return self.judge(*self.observe(np.empty(0, np.float32)))

    @property
    def remarks(self) -> int:
        """Bits of the front end's REMARKS."""
        return int(self.library.lb_host_remarks(self.address))

    def save(self) -> bytes:
        room = ctypes.create_string_buffer(self._state.nbytes)
        size = self.library.lb_host_save(self.address, room, len(room))
        return room.raw[:size]

    def restore(self, saved: bytes) -> None:
        if why := self.library.lb_host_restore(self.address, saved, len(saved)):
            raise ValueError(why.decode())


def _span(first: int, end: int, fs_hz: float) -> dict[str, Any]:
    seconds = {"start": round(first / fs_hz, 6), "end": round(end / fs_hz, 6)}
    return {"start_sample": first, "end_sample": end, **seconds}


def stretch(kind: int, first: int, end: int, fs_hz: float) -> dict[str, Any]:
    return _span(first, end, fs_hz) | {"reason": FAULTS[kind]}


def events(reports: np.ndarray, fs_hz: float) -> list[dict[str, Any]]:
    """Each report as a dict."""
    found = []
    for kind, label, sample, end, beats, ongoing, confidence, rate in reports.tolist():
        event: dict[str, Any]
        if kind == BEAT:
            event = {"sample": sample, "time": round(sample / fs_hz, 6)}
            event |= {"label": chr(label), "confidence": round(confidence, 4)}
        elif kind == EPISODE:
            episode = {"kind": KINDS[label], **_span(sample, end, fs_hz), "beats": beats}
            episode |= {"heart_rate_bpm": round(rate, 1) or None, "ongoing": bool(ongoing)}
            event = {"episode": episode}
        else:
            event = {"unreadable": stretch(kind, sample, end, fs_hz)}
        found.append(event)
    return found


class BaseMonitor:
    """One wearer's ECG as it comes. A research tool: no alarm, and no medical device.

        monitor = Monitor(fs=130)
        for samples in packets:
            for event in monitor.push(samples):
                ...
        last_events = monitor.finish()

    An event is a beat (the only kind with the key `label`), `{"unreadable": {...}}` or
    `{"episode": {...}}`. Events do not depend on how the samples are cut into pushes.
    Bad input raises ValueError.
    """

    def __init__(self, fs: float, model: Any = None) -> None:
        self._model, self._lock = model, threading.Lock()
        self._chain = Chain(self._open(model), fs, own_model=model is not None)

    @staticmethod
    def _open(model: Any) -> Classifier:
        """leanbeat and a bundle each find their models in their own way."""
        raise NotImplementedError

    @property
    def fs(self) -> float:
        return self._chain.fs_hz

    @property
    def heart_rate(self) -> float | None:
        """Beats a minute over the last eight intervals. None in a pause, in VF, or if not known."""
        with self._lock:
            return self._chain.library.lb_host_heart_rate(self._chain.address) or None

    def push(self, samples: Any) -> list[dict[str, Any]]:
        """The events that these samples settle. They may have any unit; NaN is a missing one."""
        samples = as_samples(samples)
        with self._lock:
            if self._chain.library.lb_host_finished(self._chain.address):
                raise ValueError("this monitor has finished: start a new one")
            return [event for part in self._chain.push(samples) for event in events(part, self.fs)]

    def finish(self) -> list[dict[str, Any]]:
        """Ends the recording, and gives the events that were held back."""
        with self._lock:
            return events(self._chain.finish(), self.fs)

    def save(self) -> bytes:
        """All that it knows, which includes the last seconds of the ECG. It can go on as before."""
        with self._lock:
            return self._chain.save()

    @classmethod
    def restore(cls: type[_Monitor], saved: bytes, model: Any = None) -> _Monitor:
        """The monitor that gave `saved`, here or in C. Give the `model` again if it had one."""
        if not isinstance(saved, bytes | bytearray | memoryview):
            raise ValueError(f"saved is a {type(saved).__name__}: give the bytes of `save()`")
        saved = bytes(saved)
        *_, fs, _, own_model = _HEADER.unpack_from(saved.ljust(_HEADER.size, b"\0"))
        # If the header makes no sense, the C says what is wrong with the bytes.
        monitor = cls(fs if LEAST_HZ <= fs <= MOST_HZ else LEAST_HZ, model)
        if own_model and model is None and zlib.crc32(saved) == _WHOLE:
            raise ValueError("this monitor was given a model: give restore the same `model=`")
        monitor._chain.restore(saved)
        return monitor

    def __reduce__(self) -> tuple[Any, ...]:
        """For pickle and copy. The state holds addresses, so it cannot be copied as it lies."""
        return type(self).restore, (self.save(), self._model)
