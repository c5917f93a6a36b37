"""A long signal as compressed tiles, of which a page unpacks only those in view."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

TILE_SAMPLES = 2**15
_GAP = -(2**15)  # the level that stands for a missing sample
_LEVELS = 200  # over the usual height of a beat, which is about a pixel each
_STRETCH = 512  # samples: enough to hold a beat, and too few for the baseline to wander far


class Tile(NamedTuple):
    """A sample is `offset + step * level`."""

    samples: int
    offset: float
    step: float
    levels: str  # the change from each to the next, as `packed` int16


def packed(values: np.ndarray) -> str:
    """The lowest byte of every integer, then the next of every one; deflated, in base64."""
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    planes = little.view(np.uint8).reshape(-1, values.itemsize).T
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # noise has no longer matches to look for
    return base64.b64encode(packer.compress(planes.tobytes()) + packer.flush()).decode()


def _tile(signal: np.ndarray) -> Tile:
    known = np.isfinite(signal)
    values = signal[known] if known.any() else np.zeros(1)
    stretches = np.array_split(values, max(1, len(values) // _STRETCH))
    usual = np.median([np.ptp(stretch) for stretch in stretches])
    offset = float(values.min() + values.max()) / 2
    step = float(max(usual / _LEVELS, np.ptp(values) / 60_000)) or 1.0
    levels = np.where(known, np.rint((signal - offset) / step), _GAP).astype(np.int16)
    changes = np.diff(levels, prepend=np.int16(0))  # these wrap around, and so does their sum
    # With the sign in the lowest bit, a small change of either sign has a high byte of zero.
    return Tile(len(signal), offset, step, packed((changes << 1) ^ (changes >> 15)))


def _pieces(blocks: Iterable[np.ndarray], samples: int, most: int) -> Iterator[np.ndarray]:
    """The first `most` samples, in pieces of one length but for the last."""
    held = np.empty(0, np.float32)
    for block in blocks:
        held = np.concatenate([held, block[:most]])
        most -= len(block)
        while len(held) >= samples:
            yield held[:samples]
            held = held[samples:]
        if most <= 0:
            break
    if len(held):
        yield held


def tiles(blocks: Iterable[np.ndarray], merged: int, most: int) -> Iterator[Tile]:
    """Of up to `most` samples, with every `merged` of them averaged into one."""
    for piece in _pieces(blocks, TILE_SAMPLES * merged, most):
        whole = np.pad(piece, (0, -len(piece) % merged), "edge").reshape(-1, merged)
        with np.errstate(invalid="ignore"):  # infinities become gaps
            signal = whole.mean(axis=1, dtype=np.float64)
        yield _tile(signal)
