"""The sampling rate and the gaps, from time stamps that may be rounded, late, or one a packet."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from leanbeat.ecg.recordings.leads import has_word, is_ecg, is_time
from leanbeat.ecg.recordings.signal import Request, gap
from leanbeat.ecg.records import MAX_FS_HZ, MIN_FS_HZ

_UNITS_S = {
    r"s|secs?|seconds?|sekunden?|secondes|segundos": 1.0,
    r"ms|msecs?|millis\w*": 1e-3,
    r"[uμ]s|usecs?|mi[ck]ros\w*": 1e-6,
    r"ns|nanos\w*": 1e-9,
    r"min|minute[ns]?": 60.0,
}
_COUNTER = r"samples?|index|idx|counter|n|nr|no|row|unnamed"
_DAY_S = 86_400.0  # a spreadsheet's dates count days
_CATCH_UP_S = 2.0  # late stamps are no gap if they catch up within this
AGREEMENT = 0.02  # of a measured rate with a stated one


@dataclass(frozen=True)
class Clock:
    period: float  # of a sample, in the stamps' own unit
    error: float  # of the period, relative
    jitter: float  # in samples
    packet: float  # samples that share a stamp
    broken: bool  # whether the stamps that were measured jump
    unit_s: float | None  # None for a count of samples
    assumed: bool  # whether only the rate that it gives tells the unit

    @property
    def fs_hz(self) -> float | None:
        return 1 / (self.period * self.unit_s) if self.unit_s else None


def rises(values: np.ndarray) -> bool:
    """As time does and an ECG does not."""
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) >= 7 and (steps < 0).sum() <= 0.02 * (steps > 0).sum() > 0.03


def time_columns(names: Sequence[str], head: Callable[[int], np.ndarray]) -> list[int]:
    """Those that are named so, and those of the first two that rise, unless they come last."""

    def unnamed_time(place: int) -> bool:
        doubtful = re.fullmatch(r"i|V1", names[place])  # an index, or R's name for any column
        leading = place < min(2, len(names) - 1) and (doubtful or not is_ecg(names[place]))
        return bool(leading) and rises(head(place))

    return [place for place, name in enumerate(names) if is_time(name) or unnamed_time(place)]


def _filled(stamps: np.ndarray, last: float) -> np.ndarray:
    """A row without a stamp shares the one before it."""
    if (known := np.isfinite(stamps)).all():
        return stamps
    places = np.maximum.accumulate(np.where(known, np.arange(1, len(stamps) + 1), 0))
    return np.append(last, stamps)[places]


def _ticks(stamps: np.ndarray) -> np.ndarray:
    """The rows whose stamps say something new: all of them, or the first of each packet."""
    steps = np.diff(stamps)
    usual = np.median(steps)
    jumps = np.flatnonzero(steps > 4 * max(usual, 0))
    if usual <= 0 or (steps == 0).mean() > 0.1:
        jumps = np.flatnonzero(steps > 0)
        if len(jumps) > 8:  # a packet's stamps may creep on while it is written
            large = np.sort(steps[jumps])[-min(8, len(jumps) // 2)]
            if large > 20 * np.median(steps[jumps]) and _regular(np.flatnonzero(steps > large / 4)):
                jumps = np.flatnonzero(steps > large / 4)
        return jumps + 1
    if _regular(jumps) and np.median(steps[jumps]) > usual * np.median(np.diff(jumps)):
        return jumps + 1
    return np.arange(len(stamps))


def _regular(rows: np.ndarray) -> bool:
    spacing = np.diff(rows)
    return len(spacing) >= 3 and (spacing == np.median(spacing)).mean() > 0.5


def _unit_s(name: str, first: float, period: float) -> tuple[float | None, bool]:
    for pattern, unit_s in _UNITS_S.items():
        if has_word(name, pattern):
            return unit_s, False
    for unit_s in (1.0, 1e-3, 1e-6, 1e-9, _DAY_S):
        # The rates that can be read span less than a factor of 1000, so at most one unit fits.
        if MIN_FS_HZ * 0.99 <= 1 / (period * unit_s) <= MAX_FS_HZ * 1.01:
            if 5e8 < first * unit_s < 5e9 or unit_s == 1.0:  # the first is a date of our era
                return unit_s, False
            counts = math.isclose(period, 1) or (has_word(name, _COUNTER) and not is_time(name))
            return (None, False) if counts else (unit_s, True)
    return (1.0 if is_time(name) and period < 1 else None), False


def measure(name: str, stamps: np.ndarray, expected_hz: float | None) -> Clock | None:
    """From the first stamps of the column `name`, if they advance."""
    stamps = _filled(stamps.astype(np.float64), math.nan)
    stamps = stamps[np.isfinite(stamps)]
    if len(stamps) < 2 or len(rows := _ticks(stamps)) < 2:
        return None
    times, lag = stamps[rows] - stamps[rows[0]], int(np.clip(len(rows) // 8, 1, 16))
    rough = np.median((times[lag:] - times[:-lag]) / (rows[lag:] - rows[:-lag]))
    if not 0 < rough < math.inf:
        return None
    slips = np.diff(times) / rough - np.diff(rows)  # in samples; only a positive one can be a gap
    early, usual = np.quantile(slips, [0.02, 0.5], method="higher")
    jitter = max(usual - early, np.quantile(abs(slips - usual), 0.8, method="lower"))

    # One slope through all the stretches between gaps, each at its own height.
    stretch = np.append(0, np.cumsum(abs(slips - usual) > max(0.5, 2 * jitter)))
    x, y = (v - (np.bincount(stretch, v) / np.bincount(stretch))[stretch] for v in (rows, times))
    period = float(x @ y / (x @ x))
    if not 0 < period < math.inf:
        return None
    error = float(np.std(y - period * x) / np.sqrt(x @ x) / period)
    unit_s, assumed = _unit_s(name, stamps[0], period)
    if unit_s:  # a round rate is likelier than one that the stamps cannot tell from it
        fs_hz = 1 / (period * unit_s)
        rounder = (expected_hz, round(fs_hz, -1), round(fs_hz, 0), round(fs_hz, 3))
        near = (hz for hz in rounder if hz and abs(hz / fs_hz - 1) <= max(4 * error, 1e-6))
        period = 1 / (next(near, fs_hz) * unit_s)
    packet = float(np.median(np.diff(rows)))
    return Clock(period, error, float(jitter), packet, bool(stretch[-1]), unit_s, assumed)


def steadiest(
    request: Request, columns: Iterable[tuple[int, str, np.ndarray]], stated_hz: float | None
) -> tuple[int, Clock] | None:
    """Of the time columns, each given as its place, its name and its first stamps."""
    clocks = []
    for place, name, stamps in columns:
        if clock := measure(name, stamps, request.fs_hz or stated_hz):
            clocks.append((place, clock))
        elif rises(-stamps) and is_time(name):
            raise request.refusal("runs backwards in time: sort its rows, the earliest first")
    return min(
        clocks,
        key=lambda found: (not found[1].unit_s, found[1].jitter + found[1].packet),
        default=None,
    )


def settle_rate(request: Request, stated_hz: float | None, clock: Clock | None) -> float:
    """--fs comes before the rate that a file states, and that before the one its stamps give."""
    measured_hz = clock.fs_hz if clock and clock.error < AGREEMENT / 2 else None
    if request.fs_hz or stated_hz:
        fs_hz = request.rate(stated_hz)
        if measured_hz and abs(measured_hz / fs_hz - 1) > AGREEMENT:
            request.warn(f"has time stamps at {measured_hz:.4g} Hz, and is read at {fs_hz:g} Hz")
        return fs_hz
    fs_hz = request.rate(measured_hz and round(measured_hz, 6))
    if clock and clock.assumed:
        request.warn(f"gives no unit of time, and the only one that fits makes it {fs_hz:g} Hz")
    return fs_hz


def with_gaps(
    request: Request, clock: Clock, fs_hz: float, rows: Iterator[tuple[np.ndarray, np.ndarray]]
) -> Iterator[np.ndarray]:
    """The values of `rows`, which are (values, stamps), with NaN where time jumps.

    A row's lag is how many samples its stamp is ahead of its place. A gap lifts the least lag for
    good, which jitter and packets do not. Rows wait only while a jump is still in doubt.
    """
    window = int(min(max(_CATCH_UP_S * fs_hz, 3 * clock.packet), 2**18))
    tolerance = max(0.5, 1.5 * clock.jitter)
    values, lags = np.empty(0), np.empty(0)  # `lags` reaches further back than `values`
    seen, origin, last, missing = 0, math.nan, math.nan, 0

    def release(ended: bool) -> Iterator[np.ndarray]:
        nonlocal values, lags, missing
        first = len(lags) - len(values)
        done, ready, since = first, len(lags), 0
        steps = np.diff(lags)
        if (steps < -window).any():
            request.warn("has time stamps that go back, and is read in the order of its rows")
        for row in (np.flatnonzero(steps > tolerance) + 1).tolist():
            if row < first:
                continue
            start = max(row - window, since)
            before, after = lags[start:row], lags[row : row + window].min()
            if not after - np.nanmin(before) > tolerance:
                continue
            if row + window > len(lags) and not ended:
                ready = row
                break
            before = before[before >= np.nanmedian(before) - clock.packet - tolerance]
            doubt = np.ptp(before) if row + window > len(lags) else 0  # no time to catch up
            around = steps[start : row + window - 1]
            falls = around[(around < -tolerance) & (around > -window / 8)]
            doubt -= 2 * falls.min(initial=0)  # stamps that slip back also slip forward
            if (lost := after - before.min()) > tolerance + doubt:
                if row == len(lags) - 1 and lost > window:  # such as a row of totals
                    request.warn("has a last row far ahead in time, which is left out")
                    ready = row
                    break
                request.check_length(missing := missing + lost, fs_hz)
                yield values[done - first : row - first]
                yield from gap(round(lost))
                done = since = row
        yield values[done - first : ready - first]
        values, lags = values[ready - first :], lags[max(ready - window, since) :]

    for more, stamps in rows:
        if not len(more):
            continue
        stamps = _filled(stamps.astype(np.float64), last)
        last = stamps[-1]
        if math.isnan(origin):
            origin = stamps[np.isfinite(stamps).argmax()]
        lags = np.append(lags, (stamps - origin) / clock.period - np.arange(seen, seen + len(more)))
        values, seen = np.append(values, more), seen + len(more)
        yield from release(ended=False)
    yield from release(ended=True)
