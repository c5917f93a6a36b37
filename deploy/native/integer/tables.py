"""Functions of one quantised value, which become a table of their 256 results."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from leanbeat.deploy.native.builder import strides
from leanbeat.deploy.native.layer import Layer, Tensor

_erf = np.vectorize(math.erf)
_OF_ONE: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "same": lambda x, alpha: x,
    "leaky": lambda x, alpha: np.where(x > 0, x, alpha * x),
    "elu": lambda x, alpha: np.where(x > 0, x, alpha * np.expm1(x)),
    "sigmoid": lambda x, alpha: 1 / (1 + np.exp(-x)),
    "tanh": lambda x, alpha: np.tanh(x),
    "exp": lambda x, alpha: np.exp(x),
    "erf": lambda x, alpha: _erf(x),
    "log": lambda x, alpha: np.log(x),
    "sqrt": lambda x, alpha: np.sqrt(x),
}
_OF_TWO: dict[str, np.ufunc] = {"add": np.add, "subtract": np.subtract, "multiply": np.multiply}
_OF_TWO |= {"divide": np.divide, "max": np.maximum, "min": np.minimum}


@dataclass(frozen=True, eq=False)
class Table:
    """A tensor's value for each int8 value, from -128 up, that `argument` has in the same place."""

    argument: Tensor
    reals: np.ndarray


def _result_of_op(layer: Layer, tables: Mapping[str, Table]) -> np.ndarray | None:
    if layer.op == "map":
        return tables[layer.input.name].reals
    if layer.op != "moves" or len(layer.moves) != 1:
        return None
    if (move := layer.moves[0]).function not in _OF_TWO:
        return None
    in_order = tuple(
        0 if n == 1 else s for n, s in zip(move.counts, strides(move.counts), strict=True)
    )
    reals = []
    for operand in (move.a, move.b):
        if not isinstance(operand.source, str) or operand.start != 0 or operand.strides != in_order:
            return None
        reals.append(tables[operand.source].reals)
    return _OF_TWO[move.function](*reals)


def through(layer: Layer, tables: Mapping[str, Table]) -> Table | None:
    """The table of a layer's output, if it treats all values alike and they have one argument."""
    known = [tables[name] for name in layer.reads if name in tables]
    if len(known) < len(layer.reads) or len({table.argument.name for table in known}) != 1:
        return None
    line = np.array([[1.0], [0.0]]) if layer.affine is None else layer.affine
    if known[0].argument.size != layer.output.size or (line != line[:, :1]).any():
        return None
    with np.errstate(all="ignore"):
        if layer.function not in _OF_ONE or (reals := _result_of_op(layer, tables)) is None:
            return None
        reals = np.clip(reals * line[0, 0] + line[1, 0], *layer.bounds)
        if layer.residual:
            reals = np.clip(reals + tables[layer.residual.name].reals, *layer.sum_bounds)
        return Table(known[0].argument, _OF_ONE[layer.function](reals, layer.alpha))
