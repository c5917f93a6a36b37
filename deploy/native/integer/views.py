"""Tensors that are only copies of others: slices, concatenations, transposes and clamps.

Such a tensor is not made until an integer layer reads it, and often not then. Its view says where
in memory each of its values lies.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from leanbeat.deploy.native.layer import UNBOUNDED, Bounds, Layer, Operand, Piece, Tensor, then
from leanbeat.deploy.native.sizes import Shape, Size, Unsupported


@dataclass(frozen=True)
class Source:
    memory: Tensor
    bounds: Bounds = UNBOUNDED  # that its values are clamped to on the way


def addresses(tensor: Tensor) -> np.ndarray:
    """Where in its memory each value lies, taking them as (channels, length)."""
    places = np.arange(int(tensor.size))
    return places.reshape(-1, tensor.channels).T.ravel() if tensor.int8 else places


def laid_out_alike(a: Tensor, b: Tensor) -> bool:
    """Of two int8 tensors of one size."""
    flat = 1 in (a.channels, a.length) and 1 in (b.channels, b.length)
    return flat or a.channels == b.channels


@dataclass(frozen=True, eq=False)
class View:
    sources: tuple[Source, ...]
    # (2, values): each one's source, or -1 for a constant, and its address there. Without it, the
    # tensor is the whole of its one source.
    picks: np.ndarray | None = None
    fill: float | None = None  # the constants, if they are all the same

    def every_pick(self) -> np.ndarray:
        if self.picks is not None:
            return self.picks
        places = addresses(self.sources[0].memory)
        return np.stack([np.zeros_like(places), places])

    def clamped(self, bounds: Bounds) -> View:
        sources = (replace(own, bounds=then(own.bounds, bounds)) for own in self.sources)
        fill = None if self.fill is None else min(max(self.fill, bounds[0]), bounds[1])
        return replace(self, sources=tuple(sources), fill=fill)

    def parts(self, out: Tensor) -> Iterator[tuple[Source, np.ndarray, np.ndarray]]:
        """Each source that is used, with its values' addresses there and in `out`."""
        (which, places), to = self.every_pick(), addresses(out)
        for index, source in enumerate(self.sources):
            if (own := which == index).any():
                yield source, places[own], to[own]


def _reached(operand: Operand, counts: Shape) -> np.ndarray:
    places = np.array(int(operand.start))
    for count, stride in zip(counts, operand.strides, strict=True):
        places = places[..., None] + np.arange(int(count)) * int(stride)
    return places.ravel()


def of_copies(layer: Layer, views: Mapping[str, View]) -> View | None:
    """The result of a layer's moves, which are copies; None if they depend on the beat's length."""
    if isinstance(layer.output.size, Size):
        return None
    sources: list[Source] = []
    picks, fills = np.full((2, layer.output.size), -1), set[float | None]()
    try:
        for move in layer.moves:
            to = _reached(move.to, move.counts)
            if not isinstance(move.a.source, str):
                picks[0, to] = -1
                fills.add(move.a.source.item() if move.a.source.size == 1 else None)
                continue
            view = views[move.a.source]
            sources += [source for source in view.sources if source not in sources]
            numbers = np.array([*map(sources.index, view.sources), -1])
            which, places = view.every_pick()[:, _reached(move.a, move.counts)]
            picks[:, to] = numbers[which], places
            if (which < 0).any():
                fills.add(view.fill)
    except Unsupported:
        return None
    return View(tuple(sources), picks, fills.pop() if len(fills) == 1 else None)


def _run(steps: np.ndarray) -> int:
    """How many values there are before the first step that is false."""
    return len(steps) + 1 if steps.all() else int(steps.argmin()) + 1


def piece_of_bytes(source: np.ndarray, to: np.ndarray, most_channels: int) -> Piece | None:
    """The block of positions and channels that takes these addresses to those, if there is one."""
    order = np.argsort(to)
    source, to = source[order], to[order]
    channels = _run((np.diff(source) == 1) & (np.diff(to) == 1))
    if channels % most_channels == 0:
        channels = most_channels
    if len(to) % channels:
        return None
    pitches = []
    for places in (source.reshape(-1, channels), to.reshape(-1, channels)):
        pitch = int(places[1, 0] - places[0, 0]) if len(places) > 1 else channels
        block = places[0, 0] + pitch * np.arange(len(places))[:, None] + np.arange(channels)
        if pitch < 0 or (places != block).any():
            return None
        pitches.append(pitch)
    return Piece(channels, len(to) // channels, int(source[0]), pitches[0], int(to[0]), pitches[1])


def piece_of_floats(source: np.ndarray, to: np.ndarray) -> Piece | None:
    """Likewise from floats, which must lie side by side as (channels, length)."""
    order = np.argsort(source)
    source, to = source[order], to[order]
    if (np.diff(source) != 1).any():
        return None
    pitch = int(to[1] - to[0]) if len(to) > 1 else 1
    length = 1 if pitch == 1 else _run(np.diff(to) == pitch)
    channels = len(to) // length
    block = to[0] + np.arange(channels)[:, None] + pitch * np.arange(length)
    if pitch < 1 or not np.array_equal(to, block.ravel()):
        return None
    return Piece(channels, length, int(source[0]), 0, int(to[0]), pitch)
