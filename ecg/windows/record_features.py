"""Hand-made features of a whole one-lead record: its rhythm, its beats' shapes, and its noise.

The MRR paper's nine say little of ectopic beats or P waves, and nothing of noise. Stored models
read these by their place, so a change needs a new cut.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, signal, stats

from leanbeat.ecg.records import UNKNOWN
from leanbeat.ecg.windows import hrv

FS_HZ = 200  # of the signals here
LEAST_BEATS = 5
_RHYTHM, _SHAPE, _NOISE = 30, 62, 16  # features in each group
COUNT = len(hrv.FEATURES) + 2 * _RHYTHM + _SHAPE + _NOISE
_BEAT = np.arange(-70, 91)  # samples about a peak
_QRS, _P, _T = np.abs(_BEAT) <= 16, (_BEAT >= -60) & (_BEAT <= -14), _BEAT >= 24
_ALIKE = 0.8  # the correlation of a usual QRS complex with the median one
_TINY = 1e-6


def band(samples: np.ndarray, low_hz: float, high_hz: float) -> np.ndarray:
    sections = signal.butter(2, (low_hz, high_hz), "bandpass", fs=FS_HZ, output="sos")
    return np.asarray(signal.sosfiltfilt(sections, samples))


def about(samples: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """A row for each beat."""
    return np.asarray(samples[(peaks[:, None] + _BEAT).clip(0, len(samples) - 1)])


def _correlations(rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    rows, wanted = rows - rows.mean(axis=-1, keepdims=True), wanted - wanted.mean()
    sizes = np.linalg.norm(rows, axis=-1) * np.linalg.norm(wanted)
    return np.asarray(rows @ wanted / (sizes + _TINY))


def aligned(samples: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Each peak moves, by up to 60 ms, to where its QRS complex fits the median one best."""
    shifts, usual = np.arange(-12, 13), np.median(about(samples, peaks)[:, _QRS], axis=0)
    fits = [_correlations(about(samples, peaks + shift)[:, _QRS], usual) for shift in shifts]
    peaks = peaks + shifts[np.argmax(fits, axis=0)]
    usual = np.median(about(samples, peaks)[:, _QRS], axis=0)
    return np.unique(peaks + _BEAT[_QRS][np.abs(usual).argmax()])


def _rhythm(rr_s: np.ndarray) -> list[float]:
    if len(rr_s) < LEAST_BEATS - 1:
        return [UNKNOWN] * _RHYTHM
    usual, nearby = float(np.median(rr_s)), ndimage.median_filter(rr_s, 7, mode="mirror")
    shares, local = rr_s / usual, np.sort(rr_s / nearby)
    steps, early = np.diff(shares), rr_s < 0.85 * nearby
    cells = np.round(np.stack([steps[:-1], steps[1:]], axis=1) * usual / 0.04)
    return [
        *(usual, nearby.min(), nearby.max(), shares.std(), np.median(np.abs(shares - 1))),
        *np.percentile(shares, (10, 90)),
        *np.percentile(np.abs(steps), (25, 50, 75, 100)),
        *local[[0, 1, -2, -1]],
        float(early.sum()),
        float(np.mean(local < 0.92)),
        np.sum(early[:-1] & (rr_s[1:] > 1.03 * nearby[1:])),  # a premature beat and its pause
        *(steps.max(), steps.min(), np.mean(np.abs(steps) * usual > 0.02)),
        np.median(np.abs(shares[2:] - shares[:-2])),  # small in bigeminy
        np.median(np.abs(shares[3:] - shares[:-3])),  # and this in trigeminy
        float(_correlations(shares[1:], shares[:-1])),
        np.mean(steps[1:] * steps[:-1] < 0),
        np.abs(np.diff(steps)).max(),
        np.median(np.abs(np.diff(steps))),
        len(np.unique(cells, axis=0)) / len(cells),
        np.mean(np.abs(shares[:, None] - shares) * usual < 0.03),
        stats.entropy(np.bincount(np.round(shares.clip(max=4) / 0.05).astype(int))),
    ]


def _width_s(wave: np.ndarray, share: float) -> float:
    above = np.flatnonzero(np.abs(wave) >= share * np.abs(wave).max())
    return float(above[-1] - above[0]) / FS_HZ


def _median_beat(beats: np.ndarray) -> list[float]:
    usual = np.median(beats, axis=0)
    slope = np.diff(usual)[np.abs(_BEAT[1:]) <= 26]
    p_waves = signal.detrend(ndimage.uniform_filter1d(beats, 5)[:, _P])
    p_wave, t_wave = np.median(p_waves, axis=0), usual[_T]
    return [
        *(_width_s(slope, share) for share in (0.1, 0.2, 0.4)),
        *(_width_s(usual[_QRS], 0.5), usual[_QRS].min(), np.abs(usual[_QRS]).mean()),
        *(slope.max(), slope.min(), p_wave.max(), p_wave.min(), p_wave.argmax() / FS_HZ),
        *np.percentile(_correlations(p_waves, p_wave), (10, 50)),
        p_wave.std() / (np.median((p_waves - p_wave).std(axis=1)) + _TINY),
        np.median(np.abs(p_waves.argmax(axis=1) - p_wave.argmax())) / FS_HZ,
        *(t_wave.max(), t_wave.min(), np.abs(t_wave).argmax() / FS_HZ),
        *ndimage.uniform_filter1d(usual, 5)[10:130:6],
    ]


def _odd_beats(beats: np.ndarray, peaks: np.ndarray, alike: np.ndarray) -> list[float]:
    """An ectopic beat is early and stands clear of its surroundings; an artefact does not."""
    usual, rr = np.median(beats, axis=0), np.diff(peaks)
    early = np.concatenate([[1], rr / ndimage.median_filter(rr, 7, mode="mirror")])
    late = np.append(early[1:], 1)
    heights, whole = np.ptp(beats[:, _QRS], axis=1), _correlations(beats, usual)
    rough = np.abs(np.diff(beats, 2)[:, ~_QRS[1:-1]]).mean(axis=1)
    rough /= np.median(rough) + _TINY
    odd, earliest = alike < _ALIKE, early.argmin()
    oddest = np.where(rough < 1.5, whole, 1).argmin()
    return [
        *np.percentile(alike, (0, 10, 50)),
        *np.percentile(whole, (10, 50)),
        *(
            odd.mean(),
            np.sum(odd & (rough < 1.5)),
            int(np.sum(odd & (early < 0.9) & (late > 1.05))),
        ),
        *(np.sum(~odd & (early < 0.88) & (rough < 1.5)), heights.std()),
        *(own[beat] for beat in (earliest, oddest) for own in (alike, whole, heights, rough)),
        *(late[earliest], early[earliest] + late[earliest], early[oddest], late[oddest]),
        *(early[oddest] + late[oddest], np.where(~odd & (rough < 1.5), early, 1).min()),
    ]


def _noise(samples: np.ndarray, peaks: np.ndarray, height_mv: float) -> list[float]:
    rest = samples.copy()
    if len(peaks):
        places = (peaks[:, None] + _BEAT[_BEAT > -50]).clip(0, len(samples) - 1)
        usual = np.median(samples[places], axis=0)
        for beat in places:
            rest[beat] -= usual
    seconds = rest[: len(rest) // FS_HZ * FS_HZ].reshape(-1, FS_HZ).std(axis=1)
    hz, power = signal.welch(rest, FS_HZ, nperseg=2 * FS_HZ)
    edges = np.searchsorted(hz, (0.5, 3, 10, 20))
    return [
        *(height_mv, len(samples) / FS_HZ, len(peaks)),
        *(np.mean(samples**n) / (samples.std() ** n + _TINY) for n in (3, 4)),
        *np.percentile(seconds, (10, 50, 90, 100)),
        *(np.mean(seconds > 0.15), np.median(np.abs(band(rest, 4, 10)))),
        *(np.add.reduceat(power, edges) / (power.sum() + _TINY)),
        hz[edges[1] + power[edges[1] : edges[2]].argmax()],
    ]


def record_features(samples: np.ndarray, peaks: np.ndarray, height_mv: float) -> np.ndarray:
    """`samples` are at FS_HZ, in units of the usual QRS complex, which is `height_mv` high."""
    found = hrv.hrv_features(peaks / FS_HZ, len(samples) / FS_HZ)
    if len(peaks) < LEAST_BEATS:
        found += [UNKNOWN] * (2 * _RHYTHM + _SHAPE)
    else:
        beats, rr_s = about(samples, peaks), np.diff(peaks) / FS_HZ
        alike = _correlations(beats[:, _QRS], np.median(beats[:, _QRS], axis=0))
        between_usual = np.minimum(alike[:-1], alike[1:]) >= _ALIKE
        found += _rhythm(rr_s) + _rhythm(rr_s[between_usual])
        found += _median_beat(beats) + _odd_beats(beats, peaks, alike)
    return np.array(found + _noise(samples, peaks, height_mv), np.float32)
