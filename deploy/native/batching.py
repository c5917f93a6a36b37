"""Following the batch axis through a graph. The engine runs one window at a time, so it can take
no step that mixes the windows of a batch."""

from __future__ import annotations

import itertools
import math
import operator
from typing import NamedTuple

import numpy as np
from onnx import NodeProto

from leanbeat.deploy.constants import real
from leanbeat.deploy.graph import Graph
from leanbeat.deploy.native.sizes import Shape, Unsupported, usual

RESHAPING = ("Flatten", "Reshape", "Squeeze", "Unsqueeze")
MIXING = "that mixes the beats of a batch"


class Place(NamedTuple):
    """An axis may hold more than the batch, as (steps * batch) does."""

    axis: int
    slower: int  # its share that varies more slowly than the batch
    ahead: int  # the same, of the whole tensor


class Batch:
    """`places` has none for a batch that is fixed at one, or that the graph itself cannot run."""

    def __init__(self, graph: Graph) -> None:
        self._graph, (self._size, self._whole) = graph, graph.batched
        self.places = dict.fromkeys(graph.inputs if self._size > 1 else (), Place(0, 1, 1))

    def reshaped(self, source: str, whole: tuple[int, ...]) -> Place:
        """Where the batch of `source` lies, when all its windows together take this shape."""
        ahead = self.places[source].ahead
        befores = itertools.accumulate(whole, operator.mul, initial=1)
        for axis, (side, before) in enumerate(zip(whole, befores, strict=False)):
            if ahead % before == 0 and side % (ahead // before * self._size) == 0:
                return Place(axis, ahead // before, ahead)
        raise Unsupported(MIXING)

    def _check_constants(self, node: NodeProto) -> None:
        """Such as a divisor that is the size of the batch."""
        for name in node.input:
            if name in self._graph.folded and name in self._whole.constants:
                one, many = self._graph.constants[name], self._whole.constants[name]
                differs = one is not many and isinstance(one, np.ndarray) and one.dtype.kind != "i"
                if differs and not np.array_equal(np.unique(real(one)), np.unique(real(many))):
                    raise Unsupported("that depends on the size of the batch")

    def follow(self, node: NodeProto, name: str, shape: Shape) -> None:
        """Find the batch in an output of `node`, which has `shape` for one window."""
        sources = [self.places[own] for own in node.input if own in self.places]
        if not sources or name not in self._whole.shapes:
            return
        self._check_constants(node)
        own, whole = tuple(map(usual, shape)), self._whole.shapes[name]
        if len(own) != len(whole):
            raise Unsupported("that drops the batch axis from a batch of one")
        apart = [axis for axis, side in enumerate(own) if side != whole[axis]]
        if len(apart) != 1 or whole[axis := apart[0]] != own[axis] * self._size:
            raise Unsupported(MIXING)
        if node.op_type in RESHAPING:
            place = self.reshaped(node.input[0], whole)
        else:
            place = Place(axis, sources[0].slower, sources[0].slower * math.prod(own[:axis]))
            if any(source.slower != place.slower for source in sources):
                raise Unsupported(MIXING)
        if place.axis != axis:
            raise Unsupported(MIXING)
        self.places[name] = place
