"""Gemm, MatMul and Einsum: a convolution of one tap if a side is constant, else product.h.

Each is first put as Einsum puts it, with a label for every axis.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leanbeat.deploy.native.builder import Builder, strides
from leanbeat.deploy.native.layer import Move, Operand, Window
from leanbeat.deploy.native.node import Lowering, Node
from leanbeat.deploy.native.operators.elementwise import with_constant
from leanbeat.deploy.native.operators.pooling import reduced
from leanbeat.deploy.native.operators.weighted import convolve, weights_of
from leanbeat.deploy.native.sizes import Dim, Unsupported, product, usual
from leanbeat.deploy.native.view import View, combine

Labels = Sequence[str]


class Term(NamedTuple):
    """A side of a product, without its axes of size 1, so that broadcasting needs no thought."""

    view: View
    labels: list[str]

    @property
    def sides(self) -> dict[str, Dim]:
        return dict(zip(self.labels, self.view.shape, strict=True))

    @property
    def in_memory(self) -> list[str]:
        return [self.labels[axis] for axis in self.view.order]

    def size(self, labels: Labels) -> Dim:
        return product(tuple(self.sides.get(label, 1) for label in labels))


def _term(build: Builder, x: View, labels: Labels, needed: Labels) -> Term:
    """Summed over the labels that are not `needed`."""
    if len(set(labels)) != len(x.shape):
        raise Unsupported("that takes a diagonal")
    summed = [at for at, own in enumerate(labels) if own not in needed and x.shape[at] != 1]
    x = reduced(build, "sum", x, summed) if summed else x
    kept = [at for at, side in enumerate(x.shape) if side != 1]
    return Term(x.reshaped(*(x.shape[at] for at in kept)).settled(build), [labels[i] for i in kept])


def _as_result(x: View, labels: Labels, result: Labels, build: Builder) -> View:
    """From axes with these labels to those of the result, of which any others have size 1."""
    x = x.transposed(build, [labels.index(label) for label in result if label in labels])
    sides = iter(x.shape)
    return x.reshaped(*(next(sides) if label in labels else 1 for label in result))


def _project(node: Node, x: Term, index: int, labels: Labels, result: Labels) -> View:
    """By the constant that is input `index`."""
    build, shape = node.build, node.graph.shapes[node.proto.input[index]]
    made = [at for at, label in enumerate(labels) if label not in x.labels]
    weights, scale = weights_of(node, index, *made)
    summed = [label for label in x.in_memory if label in labels and label not in result]
    rows = [label for label in x.in_memory if label not in summed]
    weights = np.moveaxis(
        weights, made + [labels.index(own) for own in summed], range(len(made + summed))
    )
    columns = x.view.arranged(build, [x.labels.index(label) for label in summed + rows])
    columns = columns.view(1, x.size(summed), x.size(rows))
    weights = weights.reshape(len(scale), -1, 1)
    value = convolve(build, columns, weights, (scale, 0), Window(), x.size(rows))
    made = [at for at in made if shape[at] != 1]
    sides = [shape[at] for at in made] + [x.sides[label] for label in rows]
    whole = View.plain(value).reshaped(*sides)
    return _as_result(whole, [labels[at] for at in made] + rows, result, build)


def _operand(build: Builder, x: Term, groups: Sequence[Labels], last_in_line: bool) -> Operand:
    """With one stride for each group of labels. It is copied if its memory does not allow that."""
    runs = [[x.in_memory.index(label) for label in own if label in x.labels] for own in groups]
    whole = all(b == a + 1 for run in runs for a, b in itertools.pairwise(run))
    order = x.in_memory
    if not whole or (last_in_line and runs[-1] and runs[-1][-1] != len(order) - 1):
        order = [label for own in groups for label in own if label in x.labels]
    value = x.view.arranged(build, [x.labels.index(label) for label in order])
    steps = dict(zip(order, strides(value.shape), strict=True))
    apart = [steps.get(own[-1], 0) if own else 0 for own in groups]
    return value.strided(0, (*apart[:-1], 1 if last_in_line else 0))


def _multiply(build: Builder, a: Term, b: Term, result: Labels) -> View:
    """Vectors run along axes that only one side has, and best along those that lie last in it.

    In attention that makes them run along the queries throughout, and nothing is transposed.
    """

    def fitness(x: Term, other: Term) -> tuple[bool, int]:
        own = [label for label in x.labels if label not in other.labels]
        return (True, 0) if set(x.in_memory[-1:]) & set(own) else (False, usual(x.size(own)))

    if fitness(a, b) >= fitness(b, a):
        a, b = b, a
    if any(b.sides.get(label, side) != side for label, side in a.sides.items()):
        raise Unsupported("whose inputs differ in shape")
    shared = [label for label in b.in_memory if label in a.labels]
    stack = [label for label in shared if label in result]
    summed = [label for label in shared if label not in result]
    rows, columns = ([own for own in x.in_memory if own not in shared] for x in (a, b))
    groups = stack, rows, summed, columns
    counts = b.size(stack), a.size(rows), b.size(summed), b.size(columns)
    to = Operand("", 0, (counts[1] * counts[3], counts[3], 0, 1))
    move = Move(
        "multiply", counts, to, _operand(build, a, groups, False), _operand(build, b, groups, True)
    )
    shape, work = (1, counts[0] * counts[1], counts[3]), math.prod(map(usual, counts))
    value = build.add("product", None, shape, moves=(move,), multiply_adds=work)
    labels, sides = stack + rows + columns, a.sides | b.sides
    whole = View.plain(value).reshaped(*(sides[label] for label in labels))
    return _as_result(whole, labels, result, build)


def _long(node: Node, index: int, labels: Labels) -> list[str]:
    """The labels of an input's axes, but for those of size 1."""
    own = node.values.get(node.proto.input[index])
    shape = own.shape if own else node.graph.shapes[node.proto.input[index]]
    return [label for label, side in zip(labels, shape, strict=True) if side != 1]


def _contract(node: Node, labels: Sequence[Labels], result: Labels) -> View:
    """The first two inputs, multiplied and summed over the labels that the result lacks."""
    build, long = node.build, [_long(node, index, labels[index]) for index in (0, 1)]

    def term(index: int) -> Term:
        return _term(build, node.view(index), labels[index], [*long[1 - index], *result])

    for index in (1, 0):
        own, other = labels[index], long[1 - index]
        plain = all((label in other) != (label in result) for label in long[index])
        if node.is_constant(index) and plain and len(set(own)) == len(own):
            return _project(node, term(1 - index), index, own, result)
    return _multiply(build, term(0), term(1), result)


def _of_one_row(node: Node, outputs: int) -> View | None:
    """A linear layer after a flatten. Its weights are put in the order in which its inputs lie."""
    x = node.view()
    if x.sides == x.shape or product(x.shape[:-1]) != 1 or not node.is_constant(1):
        return None
    weights, scale = weights_of(node, 1, outputs)
    if weights.ndim != 2:
        return None
    by_row = np.moveaxis(weights, outputs, 0).reshape(len(scale), *map(int, x.sides))
    weights = by_row.transpose(0, *(1 + axis for axis in x.order)).reshape(len(scale), -1, 1)
    value = convolve(node.build, x.value.view(1, x.shape[-1], 1), weights, (scale, 0), Window(), 1)
    return View.plain(value).reshaped(*x.shape[:-1], len(scale))


def _gemm(node: Node) -> View:
    options = node.attributes
    labels = "km" if options.get("transA") else "mk", "nk" if options.get("transB") else "kn"
    result = None if options.get("transA") else _of_one_row(node, labels[1].index("n"))
    result = result or _contract(node, labels, "mn")
    if (alpha := options.get("alpha", 1)) != 1:
        result = with_constant(node, "multiply", result, alpha)
    if not node.has(2):
        return result
    if node.is_constant(2):
        return with_constant(node, "add", result, node.constant(2) * options.get("beta", 1))
    added = with_constant(node, "multiply", node.view(2), options.get("beta", 1))
    return combine(node.build, "add", result, added)


def _stacked(count: int) -> list[str]:
    """Labels for the axes that broadcast, which line up at their end."""
    return [str(back) for back in range(count, 0, -1)]


def _rank(node: Node, index: int) -> int:
    return len(node.graph.shapes[node.proto.input[index]])


def _matmul(node: Node) -> View:
    first, second = _rank(node, 0), _rank(node, 1)
    rows, columns = ["m"] if first > 1 else [], ["n"] if second > 1 else []
    labels = [*_stacked(first - 2), *rows, "k"], [*_stacked(second - 2), "k", *columns]
    result = [*_stacked(max(first, second) - 2), *rows, *columns]
    return _of_one_row(node, -1) or _contract(node, labels, result)


def _einsum(node: Node) -> View:
    given, arrow, wanted = node.attributes["equation"].decode().replace(" ", "").partition("->")
    terms = given.split(",")
    if len(terms) > 2:
        raise Unsupported("of more than two inputs")
    if not arrow:
        wanted = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))

    def spelt(term: str, hidden: int) -> list[str]:
        before, dots, after = term.partition("...")
        return [*before, *_stacked(hidden if dots else 0), *after]

    hidden = [_rank(node, at) - len(term.replace("...", "")) for at, term in enumerate(terms)]
    labels, result = list(map(spelt, terms, hidden)), spelt(wanted, max(hidden))
    if len(terms) == 2:
        return _contract(node, labels, result)
    return _as_result(*_term(node.build, node.view(), labels[0], result), result, node.build)


OPERATORS: dict[str, Lowering] = {"Gemm": _gemm, "MatMul": _matmul, "Einsum": _einsum}
